"""Turns a meter's registers into a reading that follows our sign convention."""

import itertools
import math
from dataclasses import dataclass

from drivers.charger import Phases
from drivers.devices import MeterReading
from drivers.modbus.link import DeviceError
from drivers.modbus.registers import Values, total
from drivers.modbus.settings import ModbusDevice

#: Past these, the registers hold something else.
MAX_POWER_KW = 1e6
MAX_CURRENT_A = 1e6
MIN_EXPORT_POWER_FACTOR = 0.4
#: Two readings of the phases' signs are tied if their powers differ by less than this share of the whole.
SIGN_TIE_SHARE = 0.1
#: Readings that must agree before a counter that jumped is believed.
REBASE_AFTER = 30


@dataclass
class EnergyCounter:
    """Holds back values that the power cannot explain, such as the zero of a device that is waking."""

    _good: tuple[float, float] | None = None
    _suspect: tuple[float, float] | None = None
    _agreeing: int = 0

    def checked(self, energy_kwh: float | None, at: float, peak_kw: float) -> float | None:
        if energy_kwh is None:
            return None
        energy_kwh = abs(energy_kwh)  # some meters count export downwards

        def follows(earlier: tuple[float, float] | None) -> bool:
            return earlier is not None and (
                0 <= energy_kwh - earlier[0] <= 1 + (2 * peak_kw + 10) * (at - earlier[1]) / 3600
            )

        if self._good and not follows(self._good):
            self._agreeing = self._agreeing + 1 if energy_kwh and follows(self._suspect) else 0
            self._suspect = (energy_kwh, at)
            if self._agreeing < REBASE_AFTER:
                return None
        self._good, self._suspect, self._agreeing = (energy_kwh, at), None, 0
        return energy_kwh


class Meter:
    def __init__(self, device: ModbusDevice) -> None:
        self._sign = -1 if device.invert else 1
        self._ratio = device.ct_ratio
        self._flips = [-1 if phase in device.invert_phases else 1 for phase in ("L1", "L2", "L3")]
        self._counters = (EnergyCounter(), EnergyCounter())
        self._peak_kw = 0.0

    def interpret(self, values: Values, at: float) -> tuple[MeterReading, str | None]:
        """The reading, and a warning if something is wrong with it but it can still be used."""
        power_kw = total(values, "power_kw")
        if power_kw is None:
            raise DeviceError("reports no power")
        gains = [self._sign * self._ratio * flip for flip in self._flips]
        power_kw *= self._sign * self._ratio
        powers_kw = _phases(values, "phase_powers_kw", gains)
        if -1 in self._flips:
            if powers_kw is None:
                raise DeviceError("reports no power for each phase, which invert_phases needs")
            power_kw = sum(powers_kw)
        voltages_v = _phases(values, "voltages_v", [1, 1, 1])
        if voltages_v and not any(voltages_v):
            if not power_kw:
                raise DeviceError("reports 0 V on every phase, so it is not measuring")
            voltages_v = None
        currents_a = _phases(values, "currents_a", gains)
        if abs(power_kw) > MAX_POWER_KW or any(abs(one) > MAX_CURRENT_A for one in currents_a or ()):
            raise DeviceError("reports impossible values: check profile")
        warning = None
        if currents_a and _exceeds(power_kw, currents_a, voltages_v):
            warning = "reports more power than its voltages and currents can carry: check profile"
            if power_kw < 0:
                raise DeviceError(warning)
            currents_a = None  # of the two figures, the higher import is the safe one
        if currents_a:
            is_signed = any(one is not None and one < 0 for one in values["currents_a"])
            currents_a = _directed(currents_a, is_signed, powers_kw, power_kw, voltages_v)
        return MeterReading(
            at, power_kw, currents_a, voltages_v, *self._energy(values, at, power_kw)
        ), warning

    def _energy(self, values: Values, at: float, power_kw: float) -> tuple[float | None, float | None]:
        if -1 in self._flips:
            return None, None  # the meter has counted a phase the wrong way
        self._peak_kw = max(self._peak_kw, abs(power_kw))
        counts = [total(values, name) for name in ("import_kwh", "export_kwh")[:: self._sign]]
        imported, exported = (
            counter.checked(count and count * self._ratio, at, self._peak_kw)
            for counter, count in zip(self._counters, counts, strict=True)
        )
        return imported, exported


def _phases(values: Values, name: str, gains: list[float] | list[int]) -> Phases | None:
    """A value for each phase, or None if the meter fails to report one. A phase that it lacks counts as 0."""
    if total(values, name) is None:
        return None
    return _three([(value or 0.0) * gain for value, gain in zip(values[name], gains, strict=False)])


def _three(values: list[float]) -> Phases:
    first, second, third = [*values, 0.0, 0.0][:3]
    return first, second, third


def _exceeds(power_kw: float, currents_a: Phases, voltages_v: Phases | None) -> bool:
    """Whether the power is more than the currents can carry.

    There is slack for a load that changes between two requests.
    """
    if voltages_v is None:
        return abs(power_kw) > 1 and not any(currents_a)
    return abs(power_kw) > 1 + 2 * sum(abs(a * v) for a, v in zip(currents_a, voltages_v, strict=True)) / 1000


def _directed(
    currents_a: Phases, is_signed: bool, powers_kw: Phases | None, power_kw: float, voltages_v: Phases | None
) -> Phases:
    """The currents with signs, since many meters give only their size.

    In doubt a current counts as import, which is the safe side.
    """
    sizes_a = [abs(one) for one in currents_a]
    if powers_kw and any(powers_kw):
        # A mostly reactive current leaves no room for cars, whichever way its little power flows.
        phases = zip(sizes_a, powers_kw, voltages_v or (0, 0, 0), strict=True)
        return _three([-a if -1000 * kw > MIN_EXPORT_POWER_FACTOR * a * v else a for a, kw, v in phases])
    if is_signed:
        return currents_a
    if power_kw >= 0:
        return _three(sizes_a)

    def error_kw(signs: tuple[int, ...]) -> float:
        flows = zip(signs, sizes_a, voltages_v or (230, 230, 230), strict=True)
        return abs(sum(map(math.prod, flows)) / 1000 - power_kw)

    # A phase is an export only if it is one in every reading of the signs that fits the total power.
    errors_kw = {signs: error_kw(signs) for signs in itertools.product((1, -1), repeat=3)}
    slack_kw = min(errors_kw.values()) + SIGN_TIE_SHARE * sum(sizes_a) * 0.23
    fitting = [signs for signs, error in errors_kw.items() if error <= slack_kw]
    return _three([max(signs) * a for signs, a in zip(zip(*fitting, strict=True), sizes_a, strict=True)])
