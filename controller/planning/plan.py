"""What the planner hands back: power slot by slot, a forecast for each car, and the guard's directives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from controller.guard.directive import Directive
from controller.site.limits import Reason
from drivers.series import Array


@dataclass(frozen=True, slots=True)
class Forecast:
    """What one car is expected to get.

    Energies are for the whole session. Where the driver stated nothing, they are guesses.
    """

    energy_kwh: float  # by departure
    wanted_kwh: float
    departure: float
    done_at: float | None  # None: not before it leaves
    cost: float  # of the energy that is still to come
    shortfall: Reason | None  # why it gets less than it wants


@dataclass(frozen=True, eq=False)
class DayCurve:
    """What a past day would have cost, solved in hindsight, if each of these peaks was already paid for."""

    peak_kw: Array
    cost: Array


@dataclass(frozen=True)
class Steering:
    """The directives of all slots, as arrays. NaN stands for None, and for a car with no power of its own."""

    ranks: Mapping[str, float]
    car_kw: Array  # a row for each of `ranks`
    reasons: Sequence[Reason]
    cars_kw: Array
    battery_kw: Array
    hold_import_kw: Array
    peak_kw: Array
    export_kw: Array
    _made: dict[int, Directive] = field(default_factory=dict)

    def directive(self, slot: int) -> Directive:
        if slot not in self._made:
            powers = zip(self.ranks, self.car_kw[:, slot].tolist(), strict=True)
            cars_kw, battery_kw, hold_import_kw, peak_kw, export_kw = (
                None if math.isnan(values[slot]) else float(values[slot])
                for values in (
                    self.cars_kw,
                    self.battery_kw,
                    self.hold_import_kw,
                    self.peak_kw,
                    self.export_kw,
                )
            )
            car_kw = {name: power_kw for name, power_kw in powers if not math.isnan(power_kw)}
            self._made[slot] = Directive(
                car_kw,
                self.ranks,
                cars_kw,
                self.reasons[slot],
                battery_kw,
                hold_import_kw,
                peak_kw,
                export_kw,
            )
        return self._made[slot]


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
    steering: Steering | None = None
    #: What was learned on the way, by the start of the day and of the month whose prices were used.
    curves: Mapping[tuple[float, float], DayCurve] = field(default_factory=dict)

    def slot(self, utc: float) -> int | None:
        index = int(self.edges.searchsorted(utc, side="right")) - 1
        return index if 0 <= index < len(self.import_kw) else None

    def directive(self, utc: float) -> Directive | None:
        slot = self.slot(utc)
        return None if slot is None or self.steering is None else self.steering.directive(slot)
