"""Writing set-points, and reading them back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from drivers.modbus.link import DeviceError, RefusedError
from drivers.modbus.registers import Register, RegisterMap, Values


class Control(ABC):
    """The way to give one device its set-point or limit."""

    #: How long the device keeps the last write. None: for ever.
    revert_s: float | None = None
    #: Whether the device falls back to a power of our choice.
    takes_fallback = False

    @abstractmethod
    async def set(self, power_kw: float | None) -> None:
        """Write, and restart the revert timer. None lifts a limit."""

    @abstractmethod
    async def release(self) -> None:
        """Leave the device as it should be with no controller."""


@dataclass(frozen=True)
class Layout:
    """What a profile, or discovery, knows of a device."""

    readings: RegisterMap
    control: Control | None = None


class _Write(NamedTuple):
    name: str
    register: Register
    data: bytes


class Writer:
    """Writes named registers. A value for several registers of one name goes to each of them."""

    def __init__(self, registers: RegisterMap, read_back: bool = True) -> None:
        self.registers = registers
        self._read_back = read_back
        self._one_by_one = False
        self._function_6 = False
        self._refused: set[str] = set()

    async def write(self, wanted: Mapping[str, float], is_timed: bool) -> Values:
        """Write in the given order, and return what the device then holds.

        Optional registers are left out where the device lacks or refuses them; all others must read back.
        Unless a timer needs restarting, equal values are not written again, as they may be kept in flash.
        """
        before = await self.registers.read() if self._read_back else {}
        writes = self._encode(wanted, before)
        if self._read_back and not is_timed and all(self._holds(one, before, 0) for one in writes):
            return before
        await self._send(writes)
        if not self._read_back:
            return {}
        after = await self.registers.read()
        # Devices that convert a value on the way in give it back up to one count off.
        if not all(
            one.register.optional or self._holds(one, after, one.register.is_scaled) for one in writes
        ):
            raise DeviceError("accepts writes and ignores them: allow control over Modbus on the device")
        return after

    def _encode(self, wanted: Mapping[str, float], before: Values) -> list[_Write]:
        writes = []
        for name, value in wanted.items():
            for register in self.registers.named[name]:
                if register.optional and (name in self._refused or None in before[name]):
                    continue
                step = self.registers.steps.get(register, register.scale)
                if step is None:
                    raise DeviceError(f"gives no scale factor for {name}, so it cannot be written")
                writes.append(_Write(name, register, register.encode(value, step)))
        return writes

    def _holds(self, write: _Write, values: Values, slack_counts: int) -> bool:
        register = write.register
        held = values[write.name][self.registers.named[write.name].index(register)]
        step = self.registers.steps.get(register)
        if held is None or step is None:
            return False
        return abs(held / step - (register.count(write.data) or 0)) <= slack_counts + 0.001

    async def _send(self, writes: list[_Write]) -> None:
        if not self._one_by_one:
            try:
                for run in _runs(writes):
                    first = run[0].register
                    await self.registers.client_of(first).write(first.address, b"".join(w.data for w in run))
            except RefusedError as error:
                if error.code > 4:
                    raise
            else:
                return
        for write in writes:
            try:
                await self._send_one(write)
            except RefusedError as error:
                if not write.register.optional or error.code > 4:
                    raise
                if error.is_lasting:
                    self._refused.add(write.name)
        self._one_by_one = True

    async def _send_one(self, write: _Write) -> None:
        """Some devices know only one of the two functions that write a register."""
        client, address = self.registers.client_of(write.register), write.register.address
        if write.register.words > 1:
            await client.write(address, write.data)
            return
        try:
            await client.write(address, write.data, single=self._function_6)
        except RefusedError:
            await client.write(address, write.data, single=not self._function_6)
            self._function_6 = not self._function_6


def _runs(writes: list[_Write]) -> list[list[_Write]]:
    """Group writes to adjacent registers, which one request can carry.

    The group with the last write goes last.
    """
    runs: list[list[_Write]] = []
    end = None
    for write in sorted(writes, key=lambda write: (write.register.unit or -1, write.register.address)):
        register = write.register
        if end != (register.unit, register.address):
            runs.append([])
        runs[-1].append(write)
        end = (register.unit, register.address + register.words)
    return sorted(runs, key=lambda run: max(map(writes.index, run)))
