"""What is asked of a device as a meter, a PV inverter, a battery or a contact."""

import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from drivers.clock import Clock
from drivers.devices import BatteryReading, ContactReading, PvReading, Reading
from drivers.modbus.control import Control, Layout
from drivers.modbus.link import Client, DeviceError, RefusedError
from drivers.modbus.meter import Meter
from drivers.modbus.registers import MovedError, Values, total
from drivers.modbus.settings import ModbusContact

#: SunSpec's inverter states.
THROTTLED, FAULT, ASLEEP = 5, 7, (1, 2, 3, 6, 8)
#: Fronius sends lone frames of zeros with the state "fault".
FAULTS_TO_IGNORE = 2
#: Readings in a row in which a battery may do what it was not asked to.
ASTRAY_TO_IGNORE = 30
Finder = Callable[[], Awaitable[Layout]]


class Role(ABC):
    #: What is wrong with a device that still gives readings.
    warning: str | None = None

    @abstractmethod
    async def read(self) -> Reading | None:
        """Take one reading. None if this one is better skipped."""

    def forget(self) -> None:  # noqa: B027
        """Drop what was learned of the device. After an outage it may have been updated or replaced."""


class ContactRole(Role):
    def __init__(self, clock: Clock, client: Client, contact: ModbusContact) -> None:
        self._clock, self._client, self._contact = clock, client, contact

    async def read(self) -> Reading:
        function, address = self._contact.inputs[0]
        value = int.from_bytes(await self._client.read(function, address, 1))
        bit = 0 if function < 3 else self._contact.bit
        is_set = bool(value if bit is None else value >> bit & 1)
        return ContactReading(self._clock.mono(), is_set != self._contact.invert)


class MappedRole(Role):
    """A device whose registers are looked for at the first read, so it may start offline."""

    def __init__(self, clock: Clock, find: Finder) -> None:
        self._clock, self._find = clock, find
        self._layout: Layout | None = None

    def forget(self) -> None:
        self._layout = None

    async def layout(self) -> Layout:
        self._layout = self._layout or await self._find()
        return self._layout

    async def read(self) -> Reading | None:
        layout = await self.layout()
        try:
            values = await layout.readings.read()
        except (MovedError, RefusedError):
            self.forget()
            raise
        return self._interpret(values, layout.control, self._clock.mono())

    @abstractmethod
    def _interpret(self, values: Values, control: Control | None, at: float) -> Reading | None: ...


class MeterRole(MappedRole):
    def __init__(self, clock: Clock, find: Finder, meter: Meter) -> None:
        super().__init__(clock, find)
        self._meter = meter

    def _interpret(self, values: Values, control: Control | None, at: float) -> Reading:
        reading, self.warning = self._meter.interpret(values, at)
        return reading


@dataclass(frozen=True, slots=True)
class SetPoint:
    at: float
    power_kw: float | None


class ControlledRole(MappedRole):
    """A device that takes a set-point or a limit."""

    def __init__(self, clock: Clock, find: Finder, rated_kw: float, invert: bool) -> None:
        super().__init__(clock, find)
        self.rated_kw = rated_kw
        self._sign = -1 if invert else 1
        self.written: SetPoint | None = None
        self.write_problem: str | None = None

    @property
    def revert_s(self) -> float | None:
        return self._layout.control.revert_s if self._layout and self._layout.control else None

    async def write(self, power_kw: float | None) -> None:
        at = self._clock.mono()
        if control := (await self.layout()).control:
            await control.set(self._for_device(power_kw))
        elif power_kw is not None:
            self.forget()  # control may be switched on at the device, or return at sunrise
            raise DeviceError("offers no control over Modbus: allow it on the device, or check profile")
        self.written = SetPoint(at, power_kw)

    async def release(self) -> None:
        if control := (await self.layout()).control:
            await control.release()

    @abstractmethod
    def _for_device(self, power_kw: float | None) -> float | None: ...

    def _plausible(self, power_kw: float, key: str) -> float:
        if abs(power_kw) > 2 * self.rated_kw + 1:
            raise DeviceError(f"reports over twice its rating, so a scale is wrong: check {key} and profile")
        return power_kw * self._sign


class PvRole(ControlledRole):
    _faults = 0

    def _for_device(self, power_kw: float | None) -> float | None:
        return None if power_kw is None else max(0.0, power_kw)

    def _interpret(self, values: Values, control: Control | None, at: float) -> Reading | None:
        state = total(values, "St")
        if (der_state := total(values, "InvSt")) is not None:
            state = der_state + 1
        # At night, inverters mark their power as missing.
        output_kw = self._plausible(sum(one or 0.0 for one in values["output_kw"]), "rated_kw")
        if output_kw < -max(0.5, 0.05 * self.rated_kw):
            raise DeviceError("draws power instead of generating it: check invert")
        output_kw = max(0.0, output_kw)
        self._faults = self._faults + 1 if state == FAULT and not output_kw else 0
        if 0 < self._faults <= FAULTS_TO_IGNORE:
            return None
        is_asleep = not output_kw and (state in ASLEEP or None in values["output_kw"])
        self.warning = "reports a fault" if self._faults else None if is_asleep else self.write_problem
        limit_kw = self.written.power_kw if self.written else None
        at_limit = limit_kw is not None and not is_asleep and output_kw >= limit_kw - 0.01 * self.rated_kw
        return PvReading(
            at,
            output_kw,
            throttled=state == THROTTLED or at_limit,
            controllable=control is not None and self.write_problem is None,
            takes_fallback=control is not None and control.takes_fallback,
        )


class BatteryRole(ControlledRole):
    _astray = 0

    def _for_device(self, power_kw: float | None) -> float:
        return self._sign * max(-self.rated_kw, min(self.rated_kw, power_kw or 0.0))

    def _interpret(self, values: Values, control: Control | None, at: float) -> Reading:
        power_kw = total(values, "power_kw")
        soc = next((one for one in values["soc"] if one is not None), None)
        if power_kw is None or soc is None:
            raise DeviceError("reports no power or no state of charge")
        if not 0 <= soc <= 1.05:
            raise DeviceError("reports a state of charge outside 0 to 100%: check profile")
        power_kw = self._plausible(power_kw, "power_kw")
        self._astray = self._astray + 1 if self._is_astray(power_kw, at) else 0
        self.warning = self.write_problem
        if not self.warning and self._astray > ASTRAY_TO_IGNORE:
            self.warning = "does not follow its set-point: is another controller active, or invert wrong?"
        controllable = control is not None and self.warning is None
        return BatteryReading(at, power_kw, min(1.0, soc), self.revert_s, controllable)

    def _is_astray(self, power_kw: float, at: float) -> bool:
        """Whether the battery's power goes beyond its set-point, or against it.

        Less than was asked is no fault: a battery may be full, empty or cold.
        """
        if self.written is None or at - self.written.at > (self.revert_s or math.inf):
            return False
        asked_kw, slack_kw = self.written.power_kw or 0.0, max(0.3, 0.1 * self.rated_kw)
        return not min(0.0, asked_kw) - slack_kw <= power_kw <= max(0.0, asked_kw) + slack_kw
