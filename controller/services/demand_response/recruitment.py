"""How many drivers to invite, at what subsidy, and what each is owed. The station and the study share it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.site.demand_response import Recruitment
from drivers.series import Array

#: With each new invitation, the weight of the earlier ones is multiplied by this.
_MEMORY = 0.97
#: Before any invitation: (place in the range of subsidies, drivers who accept, weight).
_PRIOR = ((0.0, 2.0, 0.3), (1.0, 6.0, 0.3))
_LEVELS = np.linspace(0, 1, 13)
MOST_PLACES = REMEMBERED_MIN = 60
_COUNTS = np.arange(MOST_PLACES)
_LOG_FACTORIALS = np.concatenate([[0.0], np.log(_COUNTS[1:]).cumsum()])
#: A logistic curve of this slope is within 0.01 of the normal distribution.
_LOGISTIC = 1.702
_STEP_H = 1 / 60


@dataclass(slots=True)
class SupplyCurve:
    """Drivers who accept = a + b x subsidy, by least squares. The fields are the stored format."""

    weight: float = 0.0
    subsidies: float = 0.0
    squares: float = 0.0
    drivers: float = 0.0
    products: float = 0.0

    def learn(self, subsidy_per_kwh: float, willing: int) -> None:
        """Record the response to one invitation. `willing` includes drivers who found no place left."""
        self.weight = _MEMORY * self.weight + 1
        self.subsidies = _MEMORY * self.subsidies + subsidy_per_kwh
        self.squares = _MEMORY * self.squares + subsidy_per_kwh**2
        self.drivers = _MEMORY * self.drivers + willing
        self.products = _MEMORY * self.products + subsidy_per_kwh * willing

    def line(self, lowest: float, highest: float) -> tuple[float, float]:
        """The intercept a and the slope b.

        The slope is always positive, so that a station that finds nobody tries a higher subsidy.
        """
        weight, subsidies, squares = self.weight, self.subsidies, self.squares
        drivers, products, width = self.drivers, self.products, max(highest - lowest, 1e-6)
        for place, count, belief in _PRIOR:
            subsidy = lowest + place * width
            weight, subsidies = weight + belief, subsidies + belief * subsidy
            squares += belief * subsidy**2
            drivers, products = drivers + belief * count, products + belief * subsidy * count
        variance = max(squares - subsidies**2 / weight, 1e-12)
        slope = max((products - subsidies * drivers / weight) / variance, 0.5 / width)
        return (drivers - slope * subsidies) / weight, slope


class Promise(NamedTuple):
    """A recruit who is there or on the way. Times are minutes from now."""

    arrives_min: float
    leaves_min: float
    energy_kwh: float  # still to come


class Need(NamedTuple):
    #: For each minute from now to the horizon's end: the part of the goal that the site cannot deliver
    #: without recruits. None outside the task.
    gap_kw: Sequence[float | None]
    #: The standard deviation of the gap within the horizon.
    spread_kw: float
    promises: Sequence[Promise]
    places: int
    car_kw: float
    #: What a kWh of response earns the site, and what a recruit's kWh earns it besides.
    value_per_kwh: float
    margin_per_kwh: float
    #: How long the task runs on after the horizon.
    later_min: float
    #: The response that may go missing now, and still be made up before the task ends.
    slack_kwh: float


class Offer(NamedTuple):
    subsidy_per_kwh: float
    #: For each place, the minutes from now before which its driver is not needed.
    due_min: list[float]


def spread_kw(load_kw: Array, terms: Recruitment) -> Array:
    """How far a load may wander by mid-horizon, from its latest minutes along the last axis."""
    steps_kw = np.diff(load_kw[..., -REMEMBERED_MIN:])
    variance = (steps_kw**2).sum(axis=-1) / max(steps_kw.shape[-1], 1)
    return np.asarray(np.sqrt(variance * (terms.lead_min + terms.horizon_min / 2)))


def choose_offer(need: Need, curve: SupplyCurve, terms: Recruitment) -> Offer | None:
    """The offer with the highest expected income, or None if no recruit would pay.

    The number of drivers who accept is taken as Poisson about the supply curve.
    """
    places = min(need.places, MOST_PLACES)
    if places <= 0 or all(gap_kw is None for gap_kw in need.gap_kw[round(terms.lead_min) :]):
        return None
    lowest, highest = terms.min_subsidy_per_kwh, terms.max_subsidy_per_kwh
    intercept, slope = curve.line(lowest, highest)
    usual = max(need.gap_kw[-1] or 0.0, 0.0) * terms.horizon_min / 60 / terms.energy_kwh
    later_per_kwh = min(max((usual - intercept) / slope, lowest), highest, need.value_per_kwh)
    worth, due_min = _appointments(need, terms, places, later_per_kwh)

    subsidies = lowest + (highest - lowest) * _LEVELS
    gains = np.maximum(worth - terms.energy_kwh * subsidies[:, None], 0)
    mean = np.maximum(intercept + slope * subsidies, 0.05)[:, None]
    chances = np.exp(_COUNTS[:places] * np.log(mean) - mean - _LOG_FACTORIALS[:places])
    best = int(((1 - chances.cumsum(axis=1)) * gains).sum(axis=1).argmax())
    wanted = int(np.count_nonzero(gains[best] > 1e-3 * need.value_per_kwh * terms.energy_kwh))
    return Offer(round(float(subsidies[best]), 4), due_min[:wanted].tolist()) if wanted else None


def _appointments(need: Need, terms: Recruitment, places: int, later_per_kwh: float) -> tuple[Array, Array]:
    """For each further recruit: its worth before its subsidy, and the best minute for it to come.

    The gap is taken as normal. Energy that is left at the horizon's end saves that of a later recruit.
    """
    uncovered_kw = np.array([-1e9 if power_kw is None else power_kw for power_kw in _uncovered_kw(need)])
    minutes, middle_min = len(uncovered_kw), terms.lead_min + terms.horizon_min / 2
    wandered = np.sqrt(np.arange(1, minutes + 1) / middle_min)
    scale_kw = np.maximum(need.spread_kw * wandered, 0.01 * need.car_kw) / _LOGISTIC
    above = (uncovered_kw - need.car_kw * np.arange(places + 1)[:, None]) / scale_kw
    missing_kwh = np.logaddexp(0, above) * scale_kw * _STEP_H
    # Recruit by minute of arrival: what it would deliver from then on.
    busy_kwh = (missing_kwh[:-1] - missing_kwh[1:])[:, ::-1].cumsum(axis=1)[:, ::-1]
    idle_min = np.arange(minutes, 0, -1) - busy_kwh / need.car_kw * 60
    used_kwh = np.minimum(busy_kwh, terms.energy_kwh)
    later_min = min(need.later_min, max(terms.stay_min - terms.horizon_min, 0.0))
    later_kwh = np.minimum(terms.energy_kwh - used_kwh, need.car_kw * later_min / 60)
    # A missed kWh costs its full value only if it is never made up, and otherwise a later recruit's price.
    risk_kwh = max(need.spread_kw, need.car_kw) * terms.horizon_min / 60
    lost = risk_kwh / (risk_kwh + max(need.slack_kwh, 0.0))
    value_per_kwh = lost * (need.value_per_kwh + need.margin_per_kwh) + (1 - lost) * later_per_kwh
    worth = value_per_kwh * used_kwh + later_per_kwh * later_kwh
    worth -= terms.waiting_per_min * idle_min
    # Prefer covering a gap now to saving this recruit's energy for a later gap, which a later recruit can
    # cover.
    urge = worth + value_per_kwh * (busy_kwh - used_kwh)
    # Take the last of equally good minutes. A driver may be asked to come before the lead time, but the
    # recruit's worth counts only arrivals after it.
    due_min = minutes - 1 - (urge[:, ::-1] + 1e-6 * np.arange(minutes, 0, -1)).argmax(axis=1)
    return worth[:, round(terms.lead_min) :].max(axis=1), due_min.astype(float)


def _uncovered_kw(need: Need) -> list[float | None]:
    """The gap in each minute, less the power of the recruits who have already accepted.

    As in the plan, the recruit with the least energy left is used first.
    """
    promises = sorted(need.promises, key=lambda one: one.energy_kwh)
    left_kwh, full_kwh = [one.energy_kwh for one in promises], need.car_kw * _STEP_H
    uncovered: list[float | None] = []
    for minute, gap_kw in enumerate(need.gap_kw):
        wanted_kwh, able_kwh = max(gap_kw or 0.0, 0.0) * _STEP_H, 0.0
        for index, (arrives, leaves, _) in enumerate(promises):
            if left_kwh[index] > 0 and arrives <= minute + 0.5 < leaves:
                most_kwh = min(left_kwh[index], full_kwh)
                left_kwh[index] -= min(most_kwh, max(wanted_kwh - able_kwh, 0.0))
                able_kwh += most_kwh
        uncovered.append(None if gap_kw is None else gap_kw - able_kwh / _STEP_H)
    return uncovered


class Payment(NamedTuple):
    paid_kwh: float
    waiting_min: float
    amount: float


def driver_payment(
    least_kwh: float,
    subsidy_per_kwh: float,
    waiting_per_min: float,
    energy_kwh: float,
    stay_min: float,
    car_kw: float,
) -> Payment:
    """What a recruit is owed for energy and for waiting.

    `least_kwh` is paid for even if the station took less. Waiting is the part of the stay that charging at
    full power would not have needed.
    """
    paid_kwh, waiting_min = max(energy_kwh, least_kwh), max(0.0, stay_min - energy_kwh / car_kw * 60)
    return Payment(paid_kwh, waiting_min, paid_kwh * subsidy_per_kwh + waiting_min * waiting_per_min)
