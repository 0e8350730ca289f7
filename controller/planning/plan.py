"""What the planner hands back: power slot by slot, a forecast for each car, and the guard's directives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.limits import Reason
from controller.planning.situation import Directive
from drivers.series import Array


@dataclass(frozen=True, slots=True)
class Forecast:
    """For one car. Energies are of the whole session; where the driver said nothing, they are guesses."""

    energy_kwh: float  # by departure
    wanted_kwh: float
    departure: float
    done_at: float | None  # None: not before it leaves
    cost: float  # of the energy that is still to come
    shortfall: Reason | None  # why it gets less than it wants


@dataclass(frozen=True)
class DayCurve:
    """What a past day would have cost, in hindsight, with each of some rising peaks paid for already."""

    peak_kw: Array
    cost: Array


@dataclass(frozen=True)
class Plan:
    """Arrays have a value for each slot between `edges`. Site totals count the cars that are expected."""

    made_at: float
    edges: Array
    import_kw: Array
    cars_kw: Array
    battery_kw: Array
    pv_kw: Array
    load_kw: Array
    price_per_kwh: Array
    car_kw: Mapping[str, Array]
    #: The quarter-hour import that is worth paying for this month. None without a demand charge.
    peak_kw: float | None
    forecasts: Mapping[str, Forecast]
    #: For the first slots: the plan is replaced long before it runs out of them.
    directives: tuple[Directive, ...] = ()
    #: What was learned on the way, by the start of the day and of the month whose prices were used.
    curves: Mapping[tuple[float, float], DayCurve] = field(default_factory=dict)

    def slot(self, utc: float) -> int | None:
        index = int(np.searchsorted(self.edges, utc, side="right")) - 1
        return index if 0 <= index < len(self.import_kw) else None

    def directive(self, utc: float) -> Directive | None:
        index = self.slot(utc)
        return self.directives[index] if index is not None and index < len(self.directives) else None
