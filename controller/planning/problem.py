"""The data of the station's one optimisation model. Arrays have one value per slot."""

from dataclasses import dataclass

from drivers.series import Array


@dataclass(frozen=True)
class Vehicle:
    """Energies are counted from the car's state at the start of the horizon."""

    id: str
    first_slot: int
    end_slot: int  # present for first_slot <= slot < end_slot
    max_kw: float
    need_kwh: float  # by departure; soft, so an impossible need gets the most that is possible
    room_kwh: float  # never more than this
    discharge_kw: float = 0.0
    spare_kwh: float = 0.0  # never less than minus this


@dataclass(frozen=True)
class Storage:
    capacity_kwh: float
    power_kw: float
    efficiency: float  # each way
    soc_min: float
    soc_max: float
    soc_start: float
    soc_end: float
    wear_per_kwh: float


@dataclass(frozen=True)
class Problem:
    hours: Array
    vehicles: tuple[Vehicle, ...]
    buy_per_kwh: Array
    sell_per_kwh: Array
    import_limit_kw: Array
    export_limit_kw: Array
    load_kw: Array
    pv_kw: Array
    battery: Storage | None = None
    #: At most this many cars charge at once, relaxed to fractions. None: each car has a connector.
    chargers: int | None = None
