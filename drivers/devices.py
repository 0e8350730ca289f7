"""Readings of meters, inverters and batteries. `at` is the monotonic time of the reading."""

from dataclasses import dataclass

from drivers.charger import Phases


@dataclass(frozen=True, slots=True)
class MeterReading:
    at: float
    power_kw: float  # positive into the site
    currents_a: Phases | None = None  # signed like the power
    voltages_v: Phases | None = None
    import_kwh: float | None = None
    export_kwh: float | None = None


@dataclass(frozen=True, slots=True)
class PvReading:
    at: float
    output_kw: float  # positive while generating; 0 while asleep
    throttled: bool = False
    #: False if the inverter takes no limit, or while writes fail.
    controllable: bool = True
    #: Whether it reverts to a limit of our choice. Otherwise it lifts the limit, or keeps the last one.
    takes_fallback: bool = False


@dataclass(frozen=True, slots=True)
class BatteryReading:
    at: float
    power_kw: float  # positive while charging
    soc: float  # 0 to 1
    #: How long the device keeps a set-point after the last write. None: for ever.
    revert_s: float | None = None
    #: False while writes fail, or do not read back.
    controllable: bool = True


@dataclass(frozen=True, slots=True)
class ContactReading:
    at: float
    closed: bool


Reading = MeterReading | PvReading | BatteryReading | ContactReading
