"""The peak worth paying for.

A kW of peak is paid once and serves the rest of the month. What it will save on the days to come is read
from like days of the last weeks, each solved in hindsight for a range of peaks. Today's plan then pays only
the rest of the demand charge for it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller.planning.history import PastDay
from controller.planning.matrix import Simplex
from controller.planning.model import build
from controller.planning.plan import DayCurve
from controller.planning.problem import Peak
from controller.planning.slots import Terms, vehicle_of
from controller.tariff import DAY_S
from drivers.series import Series

_SLOT_S = 1800.0
_POINTS = 10
_TIERS = 24
#: A peak can be raised later but never lowered, so the savings of the past are not trusted in full.
_TRUST = 1.0


def day_curve(terms: Terms, day: PastDay, priced_at: float, series: Mapping[str, Series]) -> DayCurve:
    """The day is charged the tariff of the day that starts at `priced_at`, or its own dynamic prices."""
    edges = np.arange(day.start, day.start + DAY_S + 1, _SLOT_S)
    shift_s, zone = priced_at - day.start, terms.connection.zone
    moved = {name: Series(one.edges + shift_s, one.values) for name, one in series.items()}
    problem = terms.empty_site(edges, day.series)
    problem = replace(
        problem,
        buy_per_kwh=terms.tariff.buy(edges + shift_s, zone, moved),
        sell_per_kwh=terms.tariff.sell(edges + shift_s, zone, moved),
        battery=terms.battery and terms.storage((terms.battery.soc_min + terms.battery.soc_max) / 2),
        peaks=(Peak(np.arange(len(edges) - 1), 0.0, ((math.inf, terms.tariff.demand_charge_per_kw),)),),
    )
    value, times = terms.value_per_kwh(problem), edges.tolist()
    program = build(
        replace(problem, vehicles=tuple(vehicle_of("", stay, times, value) for stay in day.stays))
    )
    simplex = Simplex(program)

    def solve_with(paid_kw: float) -> tuple[float, float]:
        simplex.bound(program.paid_columns, 0.0, paid_kw)
        x = simplex.solve()
        return float(program.cost @ x), max(float(x[program.import_columns].max()), 0.0)

    # Below the peak that the day would buy by itself, each kW saves the whole demand charge.
    unpaid_cost, lowest_kw = solve_with(0.0)
    _, highest_kw = solve_with(math.inf)
    peaks_kw = np.linspace(max(highest_kw, lowest_kw), lowest_kw, _POINTS)
    costs = [solve_with(peak_kw)[0] for peak_kw in peaks_kw.tolist()]
    return DayCurve(np.append(peaks_kw, 0.0)[::-1], np.append(costs, unpaid_cost)[::-1])


def price_peak(
    charge_per_kw: float, paid_kw: float, like_days: Sequence[tuple[float, Sequence[DayCurve]]]
) -> tuple[float, tuple[tuple[float, float], ...]]:
    """The peak that costs today nothing, and the tiers above it.

    `like_days` has, for each kind of day, how many are still to come this month, and the curves of past ones.
    """
    top_kw = max((curve.peak_kw[-1] for _, curves in like_days for curve in curves), default=0.0)
    # Days of which nothing is known are taken to be like today, and share its part of the charge.
    sharing = 1 + sum(count * (not curves) for count, curves in like_days)
    if top_kw <= paid_kw:
        return paid_kw, ((math.inf, charge_per_kw / sharing),)
    levels_kw = np.linspace(paid_kw, top_kw, 4 * _TIERS + 1)
    coming = np.zeros(len(levels_kw))
    for count, curves in like_days:
        for curve in curves:
            coming += count / len(curves) * np.interp(levels_kw, curve.peak_kw, curve.cost)
    step_kw = float(levels_kw[1] - levels_kw[0])
    prices = np.maximum.accumulate(charge_per_kw + _TRUST * np.diff(coming) / step_kw) / sharing
    free = int((prices <= 0).sum())
    tiers = [
        (step_kw * len(part), float(part.mean()))
        for part in np.array_split(prices[free:], _TIERS)
        if len(part)
    ]
    return float(levels_kw[free]), (*tiers, (math.inf, charge_per_kw / sharing))
