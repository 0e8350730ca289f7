"""The site file's keys that concern the simulator."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.settings import Fraction, LocalPath, Name, NonNegative, Settings
from sim_hardware.site.errors import ChargerErrors, MeterErrors
from sim_hardware.site.faults import Fault, Quirk

Version = Literal["1.6", "2.0.1", "2.1"]
PatternName = Literal["workplace", "depot", "public"]
Phase = Literal["L1", "L2", "L3"]
Amperes = Annotated[float, Field(ge=0, le=1000, strict=True)]
Seconds = Annotated[float, Field(ge=0, le=86400, strict=True)]
Scale = Annotated[float, Field(ge=0, le=1000, strict=True)]
#: A meter's delay and its refresh together stay within the history that every meter keeps.
MeterSeconds = Annotated[float, Field(ge=0, le=600, strict=True)]


def phase_numbers(phases: Iterable[Phase]) -> tuple[int, ...]:
    """L1 is 0."""
    return tuple(int(phase[1]) - 1 for phase in phases)


def _low_to_high(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError("should be [low, high], with the lower one first")
    return span


AmpereRange = Annotated[tuple[Amperes, Amperes], AfterValidator(_low_to_high)]
SecondRange = Annotated[tuple[Seconds, Seconds], AfterValidator(_low_to_high)]
PowerRange = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_low_to_high)]


class SimulatedMeter(Settings):
    """`[simulation.meters.NAME]`. `MeterErrors` explains the keys."""

    delay_s: MeterSeconds = 0
    refresh_s: MeterSeconds = 0
    noise_a: Amperes = 0
    scale: tuple[Scale, Scale, Scale] = (1, 1, 1)
    reversed_phases: frozenset[Phase] = frozenset()
    frozen: bool = False

    @property
    def errors(self) -> MeterErrors:
        backwards = frozenset(phase_numbers(self.reversed_phases))
        return MeterErrors(self.delay_s, self.refresh_s, self.noise_a, self.scale, backwards, self.frozen)


class SimulatedCars(Settings):
    """`[simulation.cars]`. An odd car gets a value from each range that is given. `Car` explains them."""

    odd_share: Fraction = 1
    offset_a: AmpereRange | None = None
    min_current_a: AmpereRange | None = None
    start_s: SecondRange | None = None
    reaction_s: SecondRange | None = None
    sleeps_after_s: SecondRange | None = None
    #: Preheating begins this long before the car leaves.
    preheat_before_s: SecondRange | None = None
    preheat_s: SecondRange | None = None
    preheat_kw: PowerRange | None = None

    @model_validator(mode="after")
    def _preheating_begins(self) -> Self:
        if (self.preheat_s or self.preheat_kw) and not self.preheat_before_s:
            raise ValueError("preheat_s and preheat_kw need preheat_before_s")
        return self


class SimulatedCharger(Settings):
    """`[simulation.chargers.ID]`."""

    version: Version | None = None
    quirks: frozenset[Quirk] = frozenset()
    #: A clock that is wrong by this much, and that the central system cannot set.
    clock_offset_s: Annotated[float, Field(ge=-1e9, le=1e9, strict=True)] = 0
    #: One PEM file with the client certificate and its key.
    certificate: LocalPath | None = None
    #: The grid phases that are really behind its terminals, if the charger's own entry is wrong.
    wiring: tuple[Phase, ...] | None = None
    powered: bool = True
    # `ChargerErrors` explains the rest.
    report_scale: Scale = 1
    report_offset_a: Annotated[float, Field(ge=-1000, le=1000, strict=True)] = 0
    spike_share: Fraction = 0
    spike_a: Annotated[float, Field(ge=0, le=1e6, strict=True)] = 100
    frozen: bool = False
    replay_share: Fraction = 0
    draw_offset_a: Amperes = 0
    start_up_s: Seconds = 0
    switch_s: Seconds = 0

    @property
    def errors(self) -> ChargerErrors:
        return ChargerErrors(**{one.name: getattr(self, one.name) for one in fields(ChargerErrors)})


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
    #: By "meter", or "circuit:" and a circuit's id.
    meters: dict[str, SimulatedMeter] = Field(default_factory=dict)
    cars: SimulatedCars = SimulatedCars()
    #: By device: "meter", "pv", "battery", or "circuit:" and a circuit's id.
    faults: dict[str, frozenset[Fault]] = Field(default_factory=dict)
