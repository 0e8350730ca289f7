"""The site file's keys that concern the simulator."""

from typing import Annotated, Literal

from pydantic import Field

from drivers.settings import Fraction, LocalPath, Name, NonNegative, Settings
from sim_hardware.site.faults import Fault, Quirk

Version = Literal["1.6", "2.0.1", "2.1"]
PatternName = Literal["workplace", "depot", "public"]


class SimulatedCharger(Settings):
    """`[simulation.chargers.ID]`."""

    version: Version | None = None
    quirks: frozenset[Quirk] = frozenset()
    #: A clock that is wrong by this much, and that the central system cannot set.
    clock_offset_s: Annotated[float, Field(ge=-1e9, le=1e9, strict=True)] = 0
    #: One PEM file with the client certificate and its key.
    certificate: LocalPath | None = None


class Simulation(Settings):
    """`[simulation]`."""

    seed: int = 1
    #: By default AC chargers see a workplace, and DC chargers the public.
    pattern: PatternName | None = None
    #: For each connector. By default the pattern's own.
    arrivals_per_day: Annotated[float, Field(ge=0, le=1000, strict=True)] | None = None
    occupied_share: Fraction = 0.5
    stated_share: Fraction = 1
    discharge_share: Fraction = 1
    no_show_share: Fraction = 0
    #: The building's highest load. By default a share of the meter's worst case.
    load_kw: NonNegative | None = None
    battery_soc: Fraction = 0.5
    version: Version = "1.6"
    check_schemas: bool = False
    chargers: dict[Name, SimulatedCharger] = Field(default_factory=dict)
    #: By device: "meter", "pv", "battery", or "circuit:" and a circuit's id.
    faults: dict[str, frozenset[Fault]] = Field(default_factory=dict)
