"""Numbers in registers: decoding them, and reading many in few requests."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from drivers.modbus.link import MAX_REGISTERS, Client, DeviceError, RefusedError

NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
#: Which integer means "no value". Unsigned types use all ones under both "min" and "max".
Missing = Literal["never", "min", "max", "zero"]
#: By name, one value for each register of that name. None: the device has no value.
Values = dict[str, list[float | None]]
_FLOATS = {"float32": ">f", "float64": ">d"}


class MovedError(DeviceError):
    """The registers are no longer where they were found."""


@dataclass(frozen=True, slots=True)
class Register:
    address: int
    type: NumberType = "uint16"
    scale: float = 1
    #: The address of a power of ten that multiplies the value.
    scale_factor: int | None = None
    function: int = 3
    low_word_first: bool = False
    missing: Missing = "min"
    #: Another unit of the same link.
    unit: int | None = None
    #: The device may refuse it, and the other registers are still of use.
    optional: bool = False
    #: Any other value means that this is not the register that we take it for.
    expected: int | None = None

    @property
    def words(self) -> int:
        return int(self.type[-2:]) // 16

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.scale_factor is not None

    @property
    def span(self) -> range:
        """The addresses of the value and its scale factor.

        One request must cover both, because a device may change the factor between two requests.
        """
        factor = self.address if self.scale_factor is None else self.scale_factor
        return range(min(self.address, factor), max(self.address + self.words, factor + 1))

    def step(self, data: bytes, start: int) -> float | None:
        """The value of one count, given the registers' content from address `start` on."""
        if self.scale_factor is None:
            return self.scale
        (exponent,) = struct.unpack_from(">h", data, 2 * (self.scale_factor - start))
        return self.scale * 10.0**exponent if abs(exponent) <= 10 else None

    def decode(self, data: bytes, start: int) -> float | None:
        offset = 2 * (self.address - start)
        count, step = self.count(data[offset : offset + 2 * self.words]), self.step(data, start)
        if count is None or step is None:
            return None
        return count * step if math.isfinite(count * step) else None

    def encode(self, value: float, step: float) -> bytes:
        """Rounds and clips towards zero, so a limit is never passed and never turns into "no value"."""
        if self.type in _FLOATS:
            return self._ordered(struct.pack(_FLOATS[self.type], value / step))
        signed = self.type.startswith("int")
        most = 2 ** (16 * self.words - signed) - 2
        count = min(most, max(-most if signed else 0, math.trunc(round(value / step, 6))))
        return self._ordered(count.to_bytes(2 * self.words, signed=signed))

    def _ordered(self, data: bytes) -> bytes:
        if not self.low_word_first:
            return data
        return b"".join(data[index : index + 2] for index in range(len(data) - 2, -1, -2))

    def count(self, data: bytes) -> float | None:
        """The register's content before scaling."""
        data = self._ordered(data)
        if self.type in _FLOATS:
            return float(struct.unpack(_FLOATS[self.type], data)[0])
        signed = self.type.startswith("int")
        count, top = int.from_bytes(data, signed=signed), 2 ** (8 * len(data) - signed) - 1
        sentinel = {"never": None, "zero": 0, "max": top, "min": -top - 1 if signed else top}[self.missing]
        return None if count == sentinel else count


@dataclass
class _Block:
    """What one request reads."""

    span: range
    registers: list[Register]

    def halves(self) -> list["_Block"]:
        middle = len(self.registers) // 2
        return [
            _Block(range(part[0].span.start, max(one.span.stop for one in part)), part)
            for part in (self.registers[:middle], self.registers[middle:])
        ]


def _blocks(registers: set[Register], max_gap: int) -> list[_Block]:
    blocks: list[_Block] = []
    for one in sorted(registers, key=lambda one: (one.unit or -1, one.function, one.span.start, one.address)):
        if blocks:
            last, first = blocks[-1], blocks[-1].registers[0]
            joined = range(last.span.start, max(last.span.stop, one.span.stop))
            near = one.span.start - last.span.stop <= max_gap and len(joined) <= MAX_REGISTERS
            if near and (one.unit, one.function) == (first.unit, first.function):
                last.span = joined
                last.registers.append(one)
                continue
        blocks.append(_Block(one.span, [one]))
    return blocks


class RegisterMap:
    """Named registers of one device. It learns which requests the device refuses, and stops making them."""

    def __init__(self, client: Client, named: Mapping[str, Sequence[Register]], max_gap: int) -> None:
        self.named = named
        self._client = client
        self._blocks = _blocks({one for group in named.values() for one in group}, max_gap)
        #: The worth of one count of each register, as of the last read.
        self.steps: dict[Register, float | None] = {}

    def client_of(self, register: Register) -> Client:
        return self._client if register.unit is None else replace(self._client, unit=register.unit)

    async def read(self) -> Values:
        found: dict[Register, float | None] = {}
        todo, kept = self._blocks[::-1], []
        while todo:
            block = todo.pop()
            first, start = block.registers[0], block.span.start
            try:
                data = await self.client_of(first).read(first.function, start, len(block.span))
            except RefusedError as error:
                if error.is_lasting and len(block.registers) > 1:
                    todo += reversed(block.halves())
                elif not (error.is_lasting and first.optional):
                    raise
                continue
            kept.append(block)
            for one in block.registers:
                found[one], self.steps[one] = one.decode(data, start), one.step(data, start)
                if one.expected is not None and found[one] != one.expected:
                    raise MovedError("has changed its register map")
        self._blocks = kept
        return {name: [found.get(one) for one in group] for name, group in self.named.items()}


def total(values: Values, name: str) -> float | None:
    """The sum of a name's registers. None unless it has some, and all have a value."""
    known = [value for value in values.get(name, ()) if value is not None]
    return sum(known) if known and len(known) == len(values[name]) else None
