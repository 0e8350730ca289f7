"""Devices as data: TOML files that say where a device keeps its values."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.errors import InputError
from drivers.files.config import read_toml
from drivers.modbus.control import Control, Layout, Writer
from drivers.modbus.link import MAX_REGISTERS, Client, DeviceError
from drivers.modbus.registers import NumberType, Register, RegisterMap, total
from drivers.modbus.settings import RegisterAddress, Unit, is_file
from drivers.settings import Positive, Settings

SHIPPED = Path(__file__).with_name("devices")
Role = Literal["meter", "pv", "battery"]
Addresses = Annotated[
    tuple[RegisterAddress, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1, max_length=3),
]


class Entry(Settings):
    """A value, or one for each phase: the register's content times `scale`."""

    address: Addresses
    type: NumberType
    scale: Annotated[float, Field(ge=-1e9, le=1e9, strict=True)] = 1
    scale_factor: RegisterAddress | None = None
    unit: Unit | None = None

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if abs(self.scale) < 1e-12:
            raise ValueError("scale must not be 0")
        for address in self.address:
            span = Register(address, self.type, scale_factor=self.scale_factor).span
            if span.stop > 0x10000:
                raise ValueError("the value runs past register 65535")
            if len(span) > MAX_REGISTERS:
                raise ValueError(f"a value and its scale_factor must lie within {MAX_REGISTERS} registers")
        return self


class Constant(Entry):
    value: Annotated[float, Field(ge=-1e12, le=1e12, strict=True)]


Constants = Annotated[tuple[Constant, ...], Field(max_length=16)]


class ControlSection(Settings):
    """A set-point with several addresses is shared equally between them."""

    set_point_kw: Entry | None = None
    #: Of the site file's rating.
    set_point_percent: Entry | None = None
    #: The least time for which the device keeps a set-point.
    revert_s: Annotated[Positive, Field(ge=3)] | None = None
    read_back: bool = True
    #: Checked and never written, such as stored settings.
    requires: Constants = ()
    #: Written before each set-point.
    enable: Constants = ()
    #: Written on shutdown, to hand control back.
    release: Constants = ()

    @model_validator(mode="after")
    def _writable(self) -> Self:
        if (self.set_point_kw is None) == (self.set_point_percent is None):
            raise ValueError("needs one of set_point_kw and set_point_percent")
        entries = (self.set_point, *self.enable, *self.release)
        if not self.read_back and any(entry.scale_factor is not None for entry in entries):
            raise ValueError("scale_factor needs read_back")
        return self

    @property
    def set_point(self) -> Entry:
        entry = self.set_point_kw or self.set_point_percent
        assert entry
        return entry


class MeterSection(Settings):
    power_kw: Entry
    phase_powers_kw: Entry | None = None
    currents_a: Entry | None = None
    voltages_v: Entry | None = None
    import_kwh: Entry | None = None
    export_kwh: Entry | None = None


class PvSection(Settings):
    output_kw: Entry
    control: ControlSection | None = None


class BatterySection(Settings):
    power_kw: Entry
    soc: Entry
    control: ControlSection | None = None


class Profile(Settings):
    name: str
    tested_on_hardware: bool = False
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["high_first", "low_first"] = "high_first"
    missing: Literal["never", "min", "max"] = "never"
    #: The most unused registers that a request may span.
    max_gap: Annotated[int, Field(ge=0, le=MAX_REGISTERS, strict=True)] = 0
    meter: MeterSection | None = None
    pv: PvSection | None = None
    battery: BatterySection | None = None

    def registers(self, entry: Entry, optional: bool = False, writable: bool = False) -> list[Register]:
        function = 3 if writable or self.table == "holding" else 4
        return [
            Register(
                address,
                entry.type,
                entry.scale,
                entry.scale_factor,
                function,
                low_word_first=self.word_order == "low_first",
                missing=self.missing,
                unit=entry.unit,
                optional=optional,
            )
            for address in entry.address
        ]

    def layout(
        self, role: Role, client: Client, rated_kw: float = 0, fallback_kw: float | None = None
    ) -> Layout:
        section: Settings = getattr(self, role)
        named = {
            name: self.registers(entry, optional=not type(section).model_fields[name].is_required())
            for name, entry in section
            if isinstance(entry, Entry)
        }
        readings = RegisterMap(client, named, self.max_gap)
        if (control := getattr(section, "control", None)) is None:
            return Layout(readings)
        idle_kw = rated_kw if role == "pv" else 0
        return Layout(readings, _ProfileControl(self, control, client, rated_kw, idle_kw, fallback_kw))


class _ProfileControl(Control):
    def __init__(
        self,
        profile: Profile,
        section: ControlSection,
        client: Client,
        rated_kw: float,
        idle_kw: float,
        fallback_kw: float | None,
    ) -> None:
        def named(key: str, constants: Constants) -> dict[str, list[Register]]:
            return {f"{key}[{n}]": profile.registers(one, writable=True) for n, one in enumerate(constants)}

        self.revert_s = section.revert_s
        self._section, self._idle_kw, self._fallback_kw = section, idle_kw, fallback_kw
        self._per_kw = 1 / len(section.set_point.address) if section.set_point_kw else 100 / rated_kw
        self._rated_kw = rated_kw
        set_point = {"set_point": profile.registers(section.set_point, writable=True)}
        self._requires = RegisterMap(client, named("requires", section.requires), 0)
        self._setter, self._releaser = (
            Writer(RegisterMap(client, registers, 0), section.read_back)
            for registers in (named("enable", section.enable) | set_point, named("release", section.release))
        )

    async def set(self, power_kw: float | None) -> None:
        held = await self._requires.read()
        for name, one in zip(held, self._section.requires, strict=True):
            if total(held, name) != one.value:
                raise DeviceError(f"takes set-points only while register {one.address[0]} is {one.value:g}")
        power_kw = self._idle_kw if power_kw is None else min(power_kw, self._rated_kw)
        values = [one.value for one in self._section.enable] + [power_kw * self._per_kw]
        await self._write(self._setter, values)

    async def release(self) -> None:
        try:
            await self.set(self._fallback_kw)
        finally:
            if self._fallback_kw is None:
                await self._write(self._releaser, [one.value for one in self._section.release])

    async def _write(self, writer: Writer, values: list[float]) -> None:
        await writer.write(dict(zip(writer.registers.named, values, strict=True)), self.revert_s is not None)


def shipped() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str, role: Role) -> Profile:
    """A shipped profile, or a user's file."""
    if not is_file(name) and name not in shipped():
        choices = ", ".join(["sunspec", *shipped()])
        raise InputError(f"there is no profile {name!r}: choose from {choices}, or give a .toml file")
    profile = read_toml(Path(name) if is_file(name) else SHIPPED / f"{name}.toml", Profile)
    if getattr(profile, role) is None:
        raise InputError(f"{name!r} has no [{role}] section")
    return profile
