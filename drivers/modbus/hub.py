"""All the Modbus devices of a site."""

import asyncio
import logging
import os
from collections.abc import Callable
from functools import partial

from drivers.clock import Clock
from drivers.devices import Reading
from drivers.errors import InputError
from drivers.modbus import profiles, sunspec
from drivers.modbus.control import Layout
from drivers.modbus.link import Client, DeviceError, Link
from drivers.modbus.meter import Meter
from drivers.modbus.poller import Poller
from drivers.modbus.roles import BatteryRole, ContactRole, Finder, MeterRole, PvRole, Role
from drivers.modbus.settings import ModbusContact, ModbusDevice, ModbusEndpoint

log = logging.getLogger(__name__)

TCP_TIMEOUT_S = 2.0
RTU_TIMEOUT_S = 1.0
RELEASE_TIMEOUT_S = 5.0
#: Devices that share an address or a serial port must agree on these.
LINE_KEYS = ("framing", "baud_rate", "parity", "stop_bits")


class DeviceHub:
    """Polls and controls the devices. Add them, then call `run()`.

    `on_health` is called with each new problem of a device, and with None when it is over.
    """

    def __init__(
        self,
        clock: Clock,
        on_reading: Callable[[str, Reading], None],
        on_health: Callable[[str, str | None], None],
    ) -> None:
        self._clock, self._on_reading, self._on_health = clock, on_reading, on_health
        self._links: dict[str, Link] = {}
        self._pollers: dict[str, Poller] = {}

    def add_meter(self, name: str, device: ModbusDevice) -> None:
        device = _checked(name, device, "meter")
        client = self._client(name, device)
        find = _from_profile(device, "meter", client) or partial(sunspec.meter, client)
        self._add(name, client, MeterRole(self._clock, find, Meter(device)))

    def add_pv(
        self, name: str, device: ModbusDevice, rated_kw: float, revert_s: float, fallback_kw: float | None
    ) -> None:
        """`fallback_kw` is the limit to revert to, where the device lets us choose."""
        device = _checked(name, device, "pv")
        client = self._client(name, device)
        discover = partial(sunspec.pv, client, rated_kw, revert_s, fallback_kw)
        find = _from_profile(device, "pv", client, rated_kw, fallback_kw) or discover
        self._add(name, client, PvRole(self._clock, find, rated_kw, device.invert))

    def add_battery(self, name: str, device: ModbusDevice, power_kw: float, revert_s: float) -> None:
        device = _checked(name, device, "battery")
        client = self._client(name, device)
        discover = partial(sunspec.battery, client, power_kw, revert_s)
        find = _from_profile(device, "battery", client, power_kw) or discover
        self._add(name, client, BatteryRole(self._clock, find, power_kw, device.invert))

    def add_contact(self, name: str, contact: ModbusContact) -> None:
        client = self._client(name, contact)
        self._add(name, client, ContactRole(self._clock, client, contact))

    def set_battery(self, name: str, power_kw: float) -> None:
        """Set the battery's power; positive charges.

        Call it on every tick: the revert timer is refreshed only while calls come.
        """
        self._pollers[name].want(power_kw)

    def set_pv_limit(self, name: str, limit_kw: float | None) -> None:
        """None lifts the limit. Call it on every tick, like `set_battery`."""
        self._pollers[name].want(limit_kw)

    async def run(self) -> None:
        """Poll and write until cancelled."""
        try:
            async with asyncio.TaskGroup() as group:
                for poller in self._pollers.values():
                    group.create_task(poller.run(), name=f"modbus {poller.name}")
                await asyncio.Future()
        finally:
            self._close()

    async def release(self) -> None:
        """Return batteries to their own control, and leave PV at its fallback.

        Later set-points are ignored.
        """
        await asyncio.gather(*map(_release, self._pollers.values()))

    async def read_once(self) -> dict[str, Reading | str]:
        """Instead of `run()`: each device's reading, or its problem. Writes nothing."""
        try:
            results = await asyncio.gather(*(_read(poller.role) for poller in self._pollers.values()))
        finally:
            self._close()
        return dict(zip(self._pollers, results, strict=True))

    def _close(self) -> None:
        for link in self._links.values():
            link.close()

    def _add(self, name: str, client: Client, role: Role) -> None:
        self._pollers[name] = Poller(name, role, client.link, self._clock, self._on_reading, self._on_health)

    def _client(self, name: str, endpoint: ModbusEndpoint) -> Client:
        if not endpoint.place and not (isinstance(endpoint, ModbusDevice) and endpoint.simulated):
            raise InputError(f"{name}: needs address or serial_port")
        place = os.path.realpath(endpoint.serial_port) if endpoint.serial_port else str(endpoint.address)
        link = self._links.setdefault(place.lower() if endpoint.address else place, Link(endpoint))
        for key in LINE_KEYS:
            if getattr(endpoint, key) != getattr(link.endpoint, key):
                raise InputError(f"{name}.{key}: differs from that of another device at {endpoint.place}")
        link.units.add(endpoint.unit)
        link.connect_pause_s = max(link.connect_pause_s, endpoint.connect_pause_s)
        timeout_s = endpoint.timeout_s or (RTU_TIMEOUT_S if endpoint.is_rtu else TCP_TIMEOUT_S)
        return Client(link, endpoint.unit, timeout_s)


def _checked(name: str, device: ModbusDevice, role: profiles.Role) -> ModbusDevice:
    """The device to talk to. The simulator speaks plain SunSpec over TCP, whatever it stands in for."""
    if role != "meter" and (device.ct_ratio != 1 or device.invert_phases):
        raise InputError(f"{name}: ct_ratio and invert_phases are for meters")
    if device.profile != "sunspec":
        try:
            profiles.load_profile(device.profile, role)
        except InputError as error:
            raise InputError(f"{name}.profile: {error}") from error
    if device.simulated:
        return ModbusDevice(address=device.address, unit=device.unit, simulated=True)
    return device


def _from_profile(
    device: ModbusDevice,
    role: profiles.Role,
    client: Client,
    rated_kw: float = 0,
    fallback_kw: float | None = None,
) -> Finder | None:
    if device.profile == "sunspec":
        return None
    profile = profiles.load_profile(device.profile, role)

    async def find() -> Layout:
        return profile.layout(role, client, rated_kw, fallback_kw)

    return find


async def _read(role: Role) -> Reading | str:
    try:
        while (reading := await role.read()) is None:
            pass  # only a few frames in a row are ever skipped
    except DeviceError as error:
        return str(error)
    return role.warning or reading


async def _release(poller: Poller) -> None:
    try:
        async with asyncio.timeout(RELEASE_TIMEOUT_S):
            await poller.release()
    except (DeviceError, TimeoutError) as error:
        log.warning("%r keeps its last set-point: %s", poller.name, str(error) or "it does not answer")
