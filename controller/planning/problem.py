"""The data of the station's one optimisation model. Arrays have one value per slot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers.series import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Vehicle:
    """One car in the model. Energies are counted from its state at the start of the horizon."""

    id: str
    first_slot: int
    end_slot: int  # present for first_slot <= slot < end_slot
    max_kw: float
    need_kwh: float  # by departure; soft, so an impossible need gets the most that is possible
    room_kwh: float  # never more than this
    discharge_kw: float = 0.0
    spare_kwh: float = 0.0  # never less than minus this
    #: What a missing kWh costs. None: `Problem.penalty_per_kwh`.
    value_per_kwh: float | None = None
    #: What a kWh costs for each hour that it comes later. Above 0, it also spreads a shortage over the cars.
    delay_per_kwh_h: float = 0.0
    wear_per_kwh: float = 0.0  # on discharge
    #: For each of its slots, what a kWh costs on top for the chance that it comes too late.
    risk_per_kwh: Array | None = None
    #: The parts of its first and last slot in which it is plugged in; multiplied if they are the same slot.
    first_share: float = 1.0
    last_share: float = 1.0
    #: (index into `Problem.headroom`, load on it per kW)
    loads: tuple[tuple[int, float], ...] = ()
    #: Its weight in sharing the cars' total power, for the fairness term. 0 leaves it out of that term.
    urgency: float = 0.0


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
    #: What a kWh short of `soc_end` costs. None: the battery ends at `soc_end` if it can at all.
    end_value_per_kwh: float | None = None
    #: What a stored kWh is worth for each hour, as a reserve against surprises.
    reserve_per_kwh_h: float = 0.0


@dataclass(frozen=True)
class Peak:
    """A charge on the highest import of one billing period."""

    #: For each slot, the number of the metering window that it is averaged in; -1 outside the period.
    window: Indices
    paid_kw: float
    #: (width in kW, price per kW) above `paid_kw`, at rising prices. The last is infinitely wide.
    tiers: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Target:
    """An import to hold, in the slots where it is not NaN, and the price of missing it on either side."""

    import_kw: Array
    above_per_kwh: Array
    below_per_kwh: Array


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
    #: The load that cars may put on each circuit phase.
    headroom: tuple[float, ...] = ()
    peaks: tuple[Peak, ...] = ()
    targets: tuple[Target, ...] = ()
    #: From 0 to 1: the weight of urgency-proportional sharing. The bill weighs the rest.
    fairness: float = 0.0
    pv_per_kwh: float = 0.0  # the cost of PV that is used

    @property
    def penalty_per_kwh(self) -> float:
        """Far above any price, yet small enough to keep a QP well conditioned."""
        return max(10.0, 30 * float(np.abs(self.buy_per_kwh).max(initial=0)))
