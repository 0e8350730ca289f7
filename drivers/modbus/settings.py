"""The site file's keys that concern Modbus."""

from typing import Annotated

from pydantic import Field

from drivers.settings import Address, Settings


class ModbusDevice(Settings):
    """Where a device is, and how to read it."""

    address: Address | None = None
    unit: Annotated[int, Field(ge=0, le=255, strict=True)] = 1
    profile: str = "sunspec"
    invert: bool = False
    #: Hardware-in-the-loop: the simulator plays this device, at `address`.
    simulated: bool = False
