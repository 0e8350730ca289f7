"""One Modbus TCP endpoint, with a device behind each unit id."""

import asyncio
from functools import partial
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.settings import HostPort
from sim_hardware.modbus.devices import Device
from sim_hardware.modbus.image import BASE
from sim_hardware.site.faults import Fault
from sim_hardware.world.live import Live

READ_HOLDING, WRITE_ONE, WRITE_MANY = 3, 6, 16


class Endpoint:
    def __init__(self, live: Live, units: dict[int, Device]) -> None:
        self.live, self.units = live, units
        self.writes = 0
        self._server: ModbusTcpServer | None = None

    async def open(self, address: HostPort) -> HostPort:
        """Listen, and return where. Port 0 takes a free one."""
        devices = [
            SimDevice(
                unit,
                [SimData(BASE, values=list(device.read()), datatype=DataType.REGISTERS)],
                action=partial(self._access, device),
            )
            for unit, device in self.units.items()
        ]
        server = ModbusTcpServer(devices, address=(address.host, address.port), ignore_missing_devices=True)
        if not await server.listen():
            raise OSError(f"cannot listen on {address}")
        self._server = server
        return HostPort(address.host, cast(asyncio.Server, server.transport).sockets[0].getsockname()[1])

    async def close(self) -> None:
        server, self._server = self._server, None
        if server:
            await server.shutdown()  # type: ignore[no-untyped-call]

    async def _access(
        self,
        device: Device,
        function: int,
        first: int,
        address: int,
        _count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if Fault.DEAD in device.faults:
            raise NoSuchIdException(device.name)  # the one way to make the server stay silent
        if function == READ_HOLDING:
            self.live.look()
            words = device.read()
            registers[: len(words)] = words
        elif function not in (WRITE_ONE, WRITE_MANY):
            return ExcCodes.ILLEGAL_FUNCTION
        elif written:
            self.live.touch()
            if not device.write(address - first, list(written)):
                return ExcCodes.ILLEGAL_ADDRESS
            self.writes += 1
        return None
