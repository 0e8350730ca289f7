"""Finding the models of a SunSpec device."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from drivers.modbus.link import MAX_REGISTERS, Client, DeviceError, RefusedError
from drivers.modbus.registers import Missing, Register, RegisterMap, total
from drivers.modbus.sunspec_models import MODELS

BASES = (40000, 0, 50000)
MAX_MODELS = 100


@dataclass(frozen=True)
class Chain:
    client: Client
    #: The registers of the first model of each id, with the length that the device reports.
    models: dict[int, range]

    @classmethod
    async def discover(cls, client: Client) -> Self:
        for base in BASES:
            if await _pair(client, base) == b"SunS":
                break
        else:
            raise DeviceError("is not a SunSpec device: check unit and profile")
        models: dict[int, range] = {}
        address = base + 2
        for _ in range(MAX_MODELS):
            header = await _pair(client, address)
            model, length = struct.unpack(">HH", header or bytes(4))
            if model in (0, 0xFFFF) or address + 2 + length > 0x10000:
                break
            models.setdefault(model, range(address, address + 2 + length))
            address += 2 + length
        return cls(client, models)

    def first(self, models: Iterable[int]) -> int | None:
        return next((model for model in models if model in self.models), None)

    def lacks(self, what: str) -> DeviceError:
        found = ", ".join(map(str, self.models)) or "none"
        return DeviceError(f"has no SunSpec {what} (its models: {found}): check unit and profile")

    def point(
        self, model: int, name: str, scale: float = 1, optional: bool = False, missing: Missing = "min"
    ) -> list[Register]:
        """The point's register, or nothing if the device's model is missing or too short for it."""
        span = self.models.get(model, range(0))
        offset, kind, factor = MODELS[model][name]
        factor = None if factor is None else span.start + factor
        register = Register(span.start + offset, kind, scale, factor, missing=missing, optional=optional)
        return [register] if register.span.stop <= span.stop else []

    def registers(self, named: Mapping[str, Sequence[Register]]) -> RegisterMap:
        """These registers, with the ids of their models: an update or a setting can move every model."""
        addresses = [one.address for group in named.values() for one in group]
        ids = [
            Register(span.start, expected=model)
            for model, span in self.models.items()
            if any(address in span for address in addresses)
        ]
        return RegisterMap(self.client, {**named, "ID": ids}, MAX_REGISTERS)

    async def value(self, model: int, name: str) -> float | None:
        registers = RegisterMap(self.client, {name: self.point(model, name, optional=True)}, 0)
        return total(await registers.read(), name)


async def _pair(client: Client, address: int) -> bytes | None:
    """Two registers, or None where the device has none."""
    if address > 0xFFFE:
        return None
    try:
        return await client.read(3, address, 2)
    except RefusedError as error:
        if error.code > 4:
            raise
        return None
