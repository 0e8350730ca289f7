"""What the station tells its planner."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.site.limits import Cap, Goal, Reason
from drivers.series import Series


@dataclass(frozen=True, slots=True)
class Car:
    """A car that is plugged in, or booked if it arrives later."""

    id: str
    arrival: float
    max_kw: float  # the charger's rating, or less once the car has shown that it takes less
    delivered_kwh: float = 0.0
    #: As stated, for the whole session. None: nobody said.
    energy_kwh: float | None = None
    departure: float | None = None
    #: The statement is a fact (from the car itself, or `replay --inputs true`), not a driver's guess.
    certain: bool = False
    #: A stable pseudonym of the driver's tag.
    driver: str | None = None
    priority: int = 0
    charge_now: bool = False
    #: (index into `Situation.headroom`, load on it per kW) for each circuit phase that the car is behind.
    loads: tuple[tuple[int, float], ...] = ()
    #: Above 0 only if the car can discharge and its driver agreed; it may give up `spare_kwh` at most.
    discharge_kw: float = 0.0
    spare_kwh: float = 0.0
    #: Powers are drawn from the grid, and this share of them arrives as the car's energy.
    efficiency: float = 1.0
    #: What still fits into its battery, if the car has said so.
    room_kwh: float | None = None
    #: For a recruited car, which has no need of its own: how much more it may take, or if negative how much
    #: it may give.
    recruited_kwh: float | None = None


@dataclass(frozen=True, slots=True)
class Visit:
    """A finished session, to learn from."""

    arrival: float
    departure: float
    delivered_kwh: float
    max_kw: float
    #: The car stopped by itself, so `delivered_kwh` is all that it wanted, not a lower bound.
    satisfied: bool
    stated_kwh: float | None = None
    stated_departure: float | None = None
    driver: str | None = None


@dataclass(frozen=True)
class Agreement:
    """What was agreed with the coordinator. Where it has values, its prices replace the tariff's."""

    import_kw: Series
    price_per_kwh: Series


@dataclass(frozen=True)
class Situation:
    """The station's state at one moment. Cars that are full or paused are left out."""

    now: float
    cars: tuple[Car, ...]
    #: What is left for cars on each circuit phase, in amperes. The site's import limit is not among these.
    headroom: tuple[tuple[Reason, float], ...] = ()
    load_kw: float = 0.0  # the building, with chargers that cannot be controlled
    pv_kw: float = 0.0
    battery_soc: float | None = None  # None: no battery, or not under control
    #: The billing month's highest finished quarter-hour, and the import of the running one.
    peak_kw: float = 0.0
    quarter_kwh: float = 0.0
    caps: tuple[Cap, ...] = ()
    goals: tuple[Goal, ...] = ()
    agreement: Agreement | None = None
    #: Outside series by name: "price", "export_price", "load", "pv".
    series: Mapping[str, Series] = field(default_factory=dict)
