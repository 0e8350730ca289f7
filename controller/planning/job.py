"""Everything that one plan depends on, in a form that can be sent to a worker process."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from controller.planning.habits import Guess
from controller.planning.history import ArrivalGroup, PastDay, continued
from controller.planning.plan import DayCurve
from controller.planning.situation import Situation
from controller.planning.slots import Terms
from controller.site.limits import Cap
from drivers.series import Series

WHOLE_MONTH = 21, 8  # weekdays and weekend days


class UnsolvedDay(NamedTuple):
    """A past day that is yet to be solved in hindsight."""

    key: tuple[float, float]
    weekend: bool
    day: PastDay
    priced_at: float  # the same weekday and time, in the month being planned


@dataclass(frozen=True)
class Job:
    """Everything that one plan depends on."""

    terms: Terms
    situation: Situation
    guesses: tuple[Guess, ...]  # one for each car
    arrival_groups: tuple[ArrivalGroup, ...] = ()
    usual: Mapping[str, Series] = field(default_factory=dict)  # learned "load" and "pv"
    rebounds: tuple[Cap, ...] = ()  # soft
    days_left: tuple[int, int] = (0, 0)  # weekdays and weekend days of the month, after today
    curves: tuple[tuple[bool, DayCurve], ...] = ()  # with whether it was a weekend day
    unsolved_days: tuple[UnsolvedDay, ...] = ()

    @cached_property
    def prices(self) -> dict[str, Series]:
        """The dynamic prices, continued past the last that was published."""
        series, now = self.situation.series, self.situation.now
        return {name: continued(series[name], now) for name in ("price", "export_price") if name in series}
