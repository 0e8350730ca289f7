"""The site file's keys that concern Modbus."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from drivers.settings import Address, Settings

Unit = Annotated[int, Field(ge=0, le=255, strict=True)]
#: As on the wire, counting from 0.
RegisterAddress = Annotated[int, Field(ge=0, le=65535, strict=True)]


def is_file(profile: str) -> bool:
    return profile.lower().endswith(".toml")


def _beside_file(profile: str, info: ValidationInfo) -> str:
    return str(Path((info.context or {}).get("directory", ""), profile)) if is_file(profile) else profile


class ModbusEndpoint(Settings):
    """Where a device is."""

    address: Address | None = None
    #: "rtu" is for a gateway that passes the serial line's bytes through.
    framing: Literal["tcp", "rtu"] = "tcp"
    serial_port: Annotated[str, Field(min_length=1)] | None = None
    baud_rate: Annotated[int, Field(ge=1200, le=921600, strict=True)] = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    unit: Unit = 1
    timeout_s: Annotated[float, Field(ge=0.05, le=30, strict=True)] | None = None
    #: For devices that fail requests made straight after connecting.
    connect_pause_s: Annotated[float, Field(ge=0, le=30, strict=True)] = 0
    invert: bool = False

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.address and self.serial_port:
            raise ValueError("give address or serial_port, not both")
        if self.is_rtu and self.unit == 0:
            raise ValueError("unit 0 is a broadcast on a serial line, which no device answers")
        return self

    @property
    def is_rtu(self) -> bool:
        return self.framing == "rtu" or self.serial_port is not None

    @property
    def place(self) -> str | None:
        return str(self.address) if self.address else self.serial_port


class ModbusDevice(ModbusEndpoint):
    """Where a device is, and how to read it."""

    #: "sunspec", a shipped profile, or the path of a .toml file.
    profile: Annotated[str, AfterValidator(_beside_file)] = "sunspec"
    #: For a meter with some of its current transformers the wrong way round.
    invert_phases: tuple[Literal["L1", "L2", "L3"], ...] = ()
    #: Multiplies a meter's currents, power and energy.
    ct_ratio: Annotated[float, Field(ge=1e-4, le=1e4, strict=True)] = 1
    #: Hardware-in-the-loop: the simulator plays this device, at `address`.
    simulated: bool = False


class ModbusContact(ModbusEndpoint):
    """A switch that is wired to a Modbus input. It is closed while the input is not 0."""

    coil: RegisterAddress | None = None
    discrete_input: RegisterAddress | None = None
    holding_register: RegisterAddress | None = None
    input_register: RegisterAddress | None = None
    #: Look at this bit of the register alone. 0 is the lowest.
    bit: Annotated[int, Field(ge=0, le=15, strict=True)] | None = None

    @model_validator(mode="after")
    def _one_input(self) -> Self:
        if len(self.inputs) != 1:
            raise ValueError("needs one of coil, discrete_input, holding_register and input_register")
        if self.bit is not None and self.inputs[0][0] < 3:
            raise ValueError("bit goes with holding_register or input_register")
        return self

    @property
    def inputs(self) -> list[tuple[int, int]]:
        """The function code and address of each input that is given."""
        addresses = (self.coil, self.discrete_input, self.holding_register, self.input_register)
        return [(function, address) for function, address in enumerate(addresses, 1) if address is not None]
