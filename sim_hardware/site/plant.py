"""What is installed on a simulated site. The site file is translated into this from outside."""

import math
from dataclasses import dataclass, field
from datetime import UTC, tzinfo


@dataclass(frozen=True)
class CircuitSpec:
    id: str
    max_current_a: float
    parent: str | None = None
    import_limit_kw: float = math.inf
    #: The highest building load on each phase that hangs directly on this circuit.
    load_a: float = 0


@dataclass(frozen=True)
class ChargerSpec:
    """Ratings are per connector."""

    id: str
    connectors: int = 1
    #: The grid phase (0 to 2) behind each of the charger's phases.
    grid_phases: tuple[int, ...] = (0, 1, 2)
    max_current_a: float = 32
    #: The output rating of a DC charger; None for AC.
    dc_kw: float | None = None
    efficiency: float = 1
    shared_current_a: float = math.inf
    circuit: str | None = None
    bidirectional: bool = False


@dataclass(frozen=True)
class BatterySpec:
    capacity_kwh: float
    power_kw: float
    efficiency: float = 0.95  # each way
    soc_min: float = 0.1
    soc_max: float = 0.9


@dataclass(frozen=True)
class Plant:
    voltage_v: float = 230
    phases: int = 3
    zone: tzinfo = UTC
    max_current_a: float = math.inf
    import_limit_kw: float = math.inf
    export_limit_kw: float = math.inf
    #: The highest building load on each phase outside all circuits.
    load_a: float = 0
    pv_kw: float | None = None
    battery: BatterySpec | None = None
    circuits: tuple[CircuitSpec, ...] = ()
    chargers: tuple[ChargerSpec, ...] = ()
    #: What drivers hold to the reader. Without any, each has a made-up tag.
    tags: tuple[str, ...] = field(default=(), repr=False)
