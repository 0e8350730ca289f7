"""The peak worth paying for.

A kW of peak is paid once and serves the rest of the month. What it will save on the days to come is read
from like days of the last weeks, each solved in hindsight for a range of peaks. Today's plan then pays only
the rest of the demand charge for it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from controller.planning.history import PastDay
from controller.planning.matrix import Simplex
from controller.planning.model import build
from controller.planning.plan import DayCurve
from controller.planning.problem import Peak
from controller.planning.slots import Terms, vehicle_of
from drivers.clock import DAY_S, QUARTER_S
from drivers.series import Array, Series

_POINTS, _FINEST_KW = 10, 0.1
_LEVELS = 200
_TIER_STARTS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 50, 70, 100, 140)
#: This many past weekdays, and weekend days, count as much as today does.
_HALF_TRUSTED = 3.0, 1.2
#: A peak can be raised later but never lowered, so days that are merely assumed do not count in full.
_CAUTION = 0.8


def day_curve(terms: Terms, day: PastDay, priced_at: float, series: Mapping[str, Series]) -> DayCurve:
    """Solve a past day for a range of peaks, and return its cost at each.

    The day is priced with the tariff of the day that starts at `priced_at`, or with its own dynamic prices.
    """
    edges = np.arange(day.start, day.start + DAY_S + 1, QUARTER_S)
    shift_s, zone = priced_at - day.start, terms.connection.zone
    moved = {name: Series(one.edges + shift_s, one.values) for name, one in series.items()}
    problem = terms.empty_site(edges, day.series)
    problem = replace(
        problem,
        buy_per_kwh=terms.tariff.buy(edges + shift_s, zone, moved),
        sell_per_kwh=terms.tariff.sell(edges + shift_s, zone, moved),
        battery=terms.storage(),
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
    least_cost, highest_kw = solve_with(math.inf)
    costs = {0.0: unpaid_cost, lowest_kw: unpaid_cost - lowest_kw * terms.tariff.demand_charge_per_kw}
    costs[max(highest_kw, lowest_kw) + _FINEST_KW] = least_cost
    for _ in range(_POINTS):
        # The curve is convex, so a chord is furthest from it where it is long and its neighbours bend most.
        peaks_kw, values = np.array(sorted(costs.items())).T
        widths_kw = np.diff(peaks_kw)
        slopes = np.concatenate([[-terms.tariff.demand_charge_per_kw], np.diff(values) / widths_kw, [0.0]])
        bends = np.diff(slopes).clip(1e-9)
        errors = widths_kw * bends[:-1] * bends[1:] / (bends[:-1] + bends[1:]) * (widths_kw > _FINEST_KW)
        if not errors.any():
            break
        middle_kw = float(peaks_kw[errors.argmax()] + widths_kw[errors.argmax()] / 2)
        costs[middle_kw] = solve_with(middle_kw)[0]
    return DayCurve(*np.array(sorted(costs.items())).T)


@lru_cache(maxsize=8)
def price_peak(
    charge_per_kw: float, days_left: tuple[int, int], curves: tuple[tuple[bool, DayCurve], ...]
) -> tuple[Array, Array]:
    """Rising peaks from 0, and what today pays for each kW above each of them.

    `days_left` counts weekdays and weekend days, and each curve says whether it is of a weekend day.
    """
    like_days = [[curve for kind, curve in curves if kind == weekend] for weekend in (False, True)]
    # The shorter the history, the more the coming days are assumed to be like today.
    doubts = [
        1 / (1 + (len(known) / enough) ** 2) for known, enough in zip(like_days, _HALF_TRUSTED, strict=True)
    ]
    sharing = 1 + _CAUTION * (days_left[0] * doubts[0] + days_left[1] * doubts[1] / 2)
    top_kw = max((float(curve.peak_kw[-1]) for _, curve in curves), default=0.0)
    if not top_kw:
        return np.zeros(1), np.array([charge_per_kw / sharing])
    levels_kw = np.linspace(0, top_kw, _LEVELS + 1)
    coming = np.zeros(len(levels_kw))
    for count, doubt, known in zip(days_left, doubts, like_days, strict=True):
        for curve in known:
            coming += count * (1 - doubt) / len(known) * np.interp(levels_kw, curve.peak_kw, curve.cost)
    saved = np.append(-np.diff(coming) / np.diff(levels_kw), 0.0)
    return levels_kw, np.maximum.accumulate(charge_per_kw - saved) / sharing


def tiers_above(
    paid_kw: float, levels_kw: Array, prices: Array
) -> tuple[float, tuple[tuple[float, float], ...]]:
    """The highest peak that costs today's plan nothing, and the price tiers above it.

    The first tiers are narrow, because the chosen peak usually lies among them.
    """
    free_kw = max(paid_kw, float(levels_kw[int((prices <= 0).sum())]))
    first = int(levels_kw.searchsorted(free_kw, side="right")) - 1
    starts = [at for step in _TIER_STARTS if (at := first + step) < len(levels_kw) - 1] + [len(levels_kw) - 1]
    bounds_kw = [free_kw, *levels_kw[starts[1:]].tolist(), math.inf]
    middles = [(start + end) // 2 for start, end in pairwise(starts)] + starts[-1:]
    widths_kw = (high_kw - low_kw for low_kw, high_kw in pairwise(bounds_kw))
    return free_kw, tuple(zip(widths_kw, prices[middles].tolist(), strict=True))
