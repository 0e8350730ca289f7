"""Simulated hardware for a site file: the world, and its OCPP and Modbus fronts."""

import asyncio
import logging
import math
import secrets
from collections.abc import Callable
from typing import TypeVar

from pydantic import SecretStr

from controller.site.file import Charger
from drivers.charger import Measured, Status, StatusChanged
from drivers.clock import Clock
from drivers.devices import BatteryReading, PvReading
from drivers.errors import InputError
from drivers.modbus.settings import ModbusDevice
from drivers.settings import HostPort
from sim_hardware.equipment.connectors import Connector, Session
from sim_hardware.modbus.devices import device_named
from sim_hardware.modbus.server import Endpoint
from sim_hardware.ocpp.client import Client
from sim_hardware.ocpp.link import Target, pinned_tls
from sim_hardware.site.faults import Fault, Quirk
from sim_hardware.site.plant import BatterySpec, ChargerSpec, CircuitSpec, Plant
from sim_hardware.site.settings import SimulatedCharger, Simulation, phase_numbers
from sim_hardware.world.core import World
from sim_hardware.world.live import Live
from stationd.station.sitefile import SiteFile

log = logging.getLogger(__name__)
Named = TypeVar("Named")
Entry = TypeVar("Entry", bound=ModbusDevice)
#: Small steps of load and sunshine, such as a controller's margin is meant for.
SAMPLE_S = 10
#: The building's peak, as a share of the worst case that the file states.
LOAD_SHARE = 0.7
MAX_ENERGY_KWH, MAX_STAY_H = 1000, 24 * 14
LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
#: Keys with which a daemon would misread a simulated device.
DECODING = ("profile", "framing", "serial_port", "invert", "invert_phases", "ct_ratio")


def modbus_devices(site: SiteFile) -> dict[str, ModbusDevice]:
    entries: dict[str, ModbusDevice | None] = {"meter": site.meter, "pv": site.pv, "battery": site.battery}
    entries |= {f"circuit:{circuit.id}": circuit.meter for circuit in site.circuits}
    return {name: entry for name, entry in entries.items() if entry}


def version_of(site: SiteFile, charger: Charger) -> str:
    own = site.simulation.chargers.get(charger.id)
    return (own.version if own else None) or charger.version or site.simulation.version


def plant_of(site: SiteFile, everything: bool = True) -> Plant:
    """The equipment to simulate: the whole wiring, and without `everything` only what is `simulated`."""
    connection, pv, battery = site.site, site.pv, site.battery
    loads_a = _loads_a(site) if site.meter and (everything or site.meter.simulated) else {}
    storage = None
    if battery and (everything or battery.simulated):
        storage = BatterySpec(
            battery.capacity_kwh, battery.power_kw, battery.efficiency, battery.soc_min, battery.soc_max
        )
    return Plant(
        voltage_v=connection.voltage_v,
        phases=connection.phases,
        zone=connection.zone,
        max_current_a=connection.max_current_a or math.inf,
        import_limit_kw=connection.import_limit_kw or math.inf,
        export_limit_kw=math.inf if connection.export_limit_kw is None else connection.export_limit_kw,
        load_a=loads_a.get(None, 0),
        pv_kw=pv.rated_kw if pv and (everything or pv.simulated) else None,
        battery=storage,
        circuits=tuple(
            CircuitSpec(
                one.id, one.max_current_a, one.parent, one.import_limit_kw or math.inf, loads_a.get(one.id, 0)
            )
            for one in site.circuits
        ),
        chargers=tuple(_charger(site, one) for one in site.chargers if everything or one.simulated),
        tags=() if site.ocpp.free_vend else tuple(tag.get_secret_value() for tag in site.ocpp.tags),
    )


def _charger(site: SiteFile, charger: Charger) -> ChargerSpec:
    wiring = site.simulation.chargers.get(charger.id, SimulatedCharger()).wiring
    return ChargerSpec(
        id=charger.id,
        connectors=charger.connectors,
        grid_phases=phase_numbers(wiring)[: charger.phases] if wiring else charger.grid_phases,
        max_current_a=charger.max_current_a,
        dc_kw=charger.max_power_kw,
        efficiency=charger.efficiency if charger.kind == "dc" else 1,
        shared_current_a=charger.shared_current_a or math.inf,
        circuit=charger.circuit,
        bidirectional=version_of(site, charger) == "2.1",
    )


def _loads_a(site: SiteFile) -> dict[str | None, float]:
    """Peak load directly on the site (None) and on each circuit. A circuit's is taken out of its parent's."""
    assert site.meter
    peak_kw = site.simulation.load_kw
    if peak_kw is None:
        peak_kw = LOAD_SHARE * site.meter.worst_case_load_kw
    loads_a: dict[str | None, float] = {None: peak_kw * 1000 / site.site.voltage_v / site.site.phases}
    for circuit in sorted(site.circuits, key=lambda one: len(site.circuits_above(one.id))):
        loads_a[circuit.id] = min(LOAD_SHARE * circuit.worst_case_load_a, loads_a[circuit.parent])
        loads_a[circuit.parent] -= loads_a[circuit.id]
    return loads_a


def _find(kind: str, name: str, among: dict[str, Named]) -> Named:
    if name not in among:
        raise ValueError(f"there is no simulated {kind} {name!r}")
    return among[name]


def _bounded(key: str, value: float | None, most: float) -> None:
    if value is not None and not 0 < value <= most:
        raise ValueError(f"{key} must be above 0 and at most {most:g}")


class Hardware:
    """Without `everything`, only what the file marks `simulated = true` is played."""

    def __init__(self, site: SiteFile, clock: Clock, everything: bool) -> None:
        self.site = site
        #: Takes a driver's stated needs (charger, connector, energy_kwh, departure) on OCPP 1.6.
        self.on_statement: Callable[[str, int, float, float], None] | None = None
        self.world = World(
            plant_of(site, everything), site.simulation, clock.utc(), auto_start=False, sample_s=SAMPLE_S
        )
        self.live = Live(self.world, clock)
        self.clients: dict[str, Client] = {}
        self.devices = {
            name: device_named(self.world, name)
            for name, one in modbus_devices(site).items()
            if everything or one.simulated
        }
        self._endpoints: list[Endpoint] = []
        self._extra_kw = 0.0
        self._chargers = {one.id: one for one in site.chargers}
        self.world.listener = lambda event: self.clients[event.connector.charger.id].hear(event)

    async def start(self, standalone: bool = False, beyond_loopback: bool = False) -> SiteFile:
        """Open the Modbus servers, and return the site as the daemon should see it.

        They take free ports on loopback. Only `standalone`, for a daemon elsewhere, takes the file's.
        """
        chargers = tuple(self._enlisted(one, standalone) for one in self.site.chargers)
        url = self._url(standalone, beyond_loopback)
        self.clients = {one.id: self._client(one, url) for one in chargers if one.id in self.world.chargers}
        try:
            self._switch_quirks_and_faults(self.site.simulation)
            addresses = await self._listen(standalone, beyond_loopback)
        except (OSError, ValueError) as error:
            await self.close()
            raise InputError(str(error)) from None
        return self._redirected(addresses).model_copy(update={"chargers": chargers})

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.live.run())
                for client in self.clients.values():
                    tasks.create_task(client.run())
        except asyncio.CancelledError:  # after a failure the servers stay, for another run
            await self.close()
            raise

    async def close(self) -> None:
        """Close the Modbus servers, as cancelling `run` does."""
        for endpoint in self._endpoints:
            await endpoint.close()

    def counters(self) -> dict[str, float]:
        world = self.live.look()
        return {
            "delivered_kwh": round(world.delivered_kwh, 3),
            "profiles_sent": sum(client.profiles_received for client in self.clients.values()),
            "modbus_writes": sum(endpoint.writes for endpoint in self._endpoints),
            "limit_violations": world.monitor.violations,
        }

    def controls(self) -> dict[str, object]:
        """`meter_alive` is None without a simulated meter."""
        world, meter = self.live.look(), self.devices.get("meter")
        return {
            "extra_load_kw": self._extra_kw,
            "max_extra_load_kw": self.site.site.limit_kw if meter else 0.0,
            "meter_alive": Fault.DEAD not in meter.faults if meter else None,
            "connectors": [
                one.outlet._asdict() | {"plugged": one.car is not None} for one in world.connectors
            ],
            "quirks": {name: sorted(one.quirks) for name, one in world.chargers.items() if one.quirks},
            "faults": {name: sorted(one.faults) for name, one in self.devices.items() if one.faults},
        }

    def plug_in(
        self,
        charger: str | None = None,
        connector: int | None = None,
        tag: str | None = None,
        energy_kwh: float | None = None,
        stay_h: float | None = None,
    ) -> tuple[str, int]:
        """Plug a car into the first free connector, and return which. A tag finds its reservation."""
        _bounded("energy_kwh", energy_kwh, MAX_ENERGY_KWH)
        _bounded("stay_h", stay_h, MAX_STAY_H)
        if tag is not None and not 0 < len(tag) <= 20:
            raise ValueError("a tag has 1 to 20 characters")
        free = [one for one in self._connectors(charger, connector) if not one.car and one.takes(tag)]
        if not free:
            raise ValueError("no simulated connector is free" + (f" at {charger!r}" if charger else ""))
        chosen = min(free, key=lambda one: one.reservation is None)
        chosen.plug(self.world.arrivals.car(chosen, tag, energy_kwh, stay_h))
        return chosen.outlet

    def unplug(self, charger: str, connector: int) -> None:
        (chosen,) = self._connectors(charger, connector)
        if chosen.car is None:
            raise ValueError(f"no car is plugged into connector {connector} of {charger!r}")
        chosen.unplug()

    def set_extra_load(self, kw: float) -> None:
        """Balanced load on top of the building's. It may pass the meter's stated worst case."""
        _find("device", "meter", self.devices)
        if not 0 <= kw <= self.site.site.limit_kw:
            raise ValueError(f"the extra load must be from 0 to {self.site.site.limit_kw:g} kW")
        self._extra_kw = kw
        self.live.touch().set_extra_load("extra", self.world.balanced_a(kw))

    def set_meter_alive(self, alive: bool) -> None:
        self.set_fault("meter", Fault.DEAD, not alive)

    def set_fault(self, device: str, fault: str, on: bool = True) -> None:
        self.live.touch()
        _find("device", device, self.devices).set_fault(Fault(fault), on)

    def set_quirk(self, charger: str, quirk: str, on: bool = True) -> None:
        _find("charger", charger, self.clients).set_quirk(Quirk(quirk), on)

    def apply_faults(self, settings: Simulation) -> None:
        """Make every quirk, fault and error as `settings` has it, or change nothing and raise ValueError."""
        self._switch_quirks_and_faults(settings)
        self.live.touch().apply_errors(settings)

    def _switch_quirks_and_faults(self, settings: Simulation) -> None:
        for name in settings.chargers.keys() - self._chargers.keys():
            raise ValueError(f"simulation.chargers: there is no charger {name!r}")
        for name in settings.meters.keys() - self.site.meter_names:
            raise ValueError(f"simulation.meters: there is no meter {name!r}")
        for name in settings.faults.keys() - modbus_devices(self.site).keys():
            raise ValueError(f"simulation.faults: there is no device {name!r}")
        for name, device in self.devices.items():
            if not device.possible.issuperset(settings.faults.get(name, ())):
                raise ValueError(
                    f"simulation.faults.{name}: can only be {', '.join(sorted(device.possible))}"
                )
        for name, device in self.devices.items():
            for fault in device.faults ^ settings.faults.get(name, frozenset()):
                self.set_fault(name, fault, fault not in device.faults)
        for name, charger in self.world.chargers.items():
            for quirk in charger.quirks ^ settings.chargers.get(name, SimulatedCharger()).quirks:
                self.set_quirk(name, quirk, quirk not in charger.quirks)

    def mirror(self, reading: object) -> None:
        """Let simulated meters see what real chargers, PV and batteries report. The rest is ignored."""
        if isinstance(reading, PvReading) and self.world.pv is None:
            self.live.touch().set_extra_load("pv", self.world.balanced_a(-reading.output_kw))
        elif isinstance(reading, BatteryReading) and self.world.battery is None:
            self.live.touch().set_extra_load("battery", self.world.balanced_a(reading.power_kw))
        elif isinstance(reading, Measured) and reading.live and reading.outlet.charger not in self.clients:
            self._mirror_charger(reading)
        elif isinstance(reading, StatusChanged) and reading.status not in (Status.CHARGING, Status.UNKNOWN):
            self.mirror(Measured(reading.outlet, power_kw=0))

    def _mirror_charger(self, reading: Measured) -> None:
        charger, own_a = self._chargers[reading.outlet.charger], reading.currents_a
        known = 1 <= reading.outlet.connector <= charger.connectors
        if not known or (own_a is None and reading.power_kw is None):
            return
        even_a = (reading.power_kw or 0) * 1000 / self.site.site.voltage_v / charger.phases
        by_phase = dict(zip(charger.grid_phases, own_a or (even_a,) * 3, strict=False))
        currents_a = [by_phase.get(phase, 0.0) for phase in range(3)]
        self.live.touch().set_extra_load(str(reading.outlet), currents_a, charger.circuit)

    def _connectors(self, charger: str | None, number: int | None) -> list[Connector]:
        world = self.live.touch()
        among = (
            world.connectors
            if charger is None
            else _find("charger", charger, world.chargers).connectors.values()
        )
        found = [one for one in among if number in (None, one.number)]
        if not found and number is not None:
            raise ValueError(f"there is no simulated connector {number}")
        return found

    def _state_needs(self, session: Session) -> None:
        if self.on_statement and session.car.departure < math.inf:
            try:
                self.on_statement(*session.outlet, session.wanted_kwh, session.car.departure)
            except Exception:
                log.exception("the station did not take a simulated driver's statement")

    def _client(self, charger: Charger, url: str) -> Client:
        site = self.site
        own = site.simulation.chargers.get(charger.id, SimulatedCharger())
        tls = pinned_tls(site.ocpp.tls_cert, own.certificate) if site.ocpp.tls_cert else None
        target = Target(url, charger.password.get_secret_value() if charger.password else None, tls)
        version, checks = version_of(site, charger), site.simulation.check_schemas
        client = Client(self.live, self.world.chargers[charger.id], target, version, checks)
        client.on_running = self._state_needs
        return client

    def _enlisted(self, charger: Charger, standalone: bool) -> Charger:
        if charger.id not in self.world.chargers:
            return charger
        own = self.site.simulation.chargers.get(charger.id, SimulatedCharger())
        if self.site.ocpp.tls_client_ca and not (standalone or charger.password or own.certificate):
            # The simulator does not have the real charger's private key, so it logs in with a password.
            charger = charger.model_copy(update={"password": SecretStr(secrets.token_hex(16))})
        return charger.model_copy(update={"simulated": True})

    def _url(self, standalone: bool, beyond_loopback: bool) -> str:
        host, port = self.site.ocpp.listen
        address = HostPort(LOOPBACK.get(host, host), port)
        if standalone and not beyond_loopback and self.world.chargers and not address.is_loopback:
            raise InputError(f"ocpp.listen: {address} is beyond loopback, which needs --beyond-loopback")
        return f"{'wss' if self.site.ocpp.tls_cert else 'ws'}://{address}"

    async def _listen(self, standalone: bool, beyond_loopback: bool) -> dict[str, HostPort]:
        entries = modbus_devices(self.site)
        bound: dict[str, HostPort] = {}
        groups = [(HostPort("127.0.0.1", 0), {entries[name].unit: name}) for name in self.devices]
        for address, names in self._as_filed(beyond_loopback).items() if standalone else groups:
            endpoint = Endpoint(self.live, {unit: self.devices[name] for unit, name in names.items()})
            self._endpoints.append(endpoint)
            bound |= dict.fromkeys(names.values(), await endpoint.open(address))
        return bound

    def _as_filed(self, beyond_loopback: bool) -> dict[HostPort, dict[int, str]]:
        """Devices by their address in the file, and then by unit."""
        groups: dict[HostPort, dict[int, str]] = {}
        for name in self.devices:
            entry = modbus_devices(self.site)[name]
            for key in DECODING:
                if getattr(entry, key) != getattr(ModbusDevice(), key):
                    raise ValueError(
                        f"{name}.{key}: leave it out, as simulated devices are plain SunSpec over TCP"
                    )
            if entry.address is None:
                raise ValueError(f"{name}.address: needed, to know where to listen")
            if not (entry.address.is_loopback or beyond_loopback):
                raise ValueError(
                    f"{name}.address: {entry.address} is beyond loopback, which needs --beyond-loopback"
                )
            if (other := groups.setdefault(entry.address, {}).setdefault(entry.unit, name)) != name:
                raise ValueError(f"{name}.unit: {other} has the same address and unit")
        return groups

    def _redirected(self, addresses: dict[str, HostPort]) -> SiteFile:
        def moved(name: str, entry: Entry | None) -> Entry | None:
            if entry is None or name not in addresses:
                return entry
            return entry.model_copy(
                update=dict(ModbusDevice(address=addresses[name], unit=entry.unit, simulated=True))
            )

        site = self.site
        circuits = tuple(
            one.model_copy(update={"meter": moved(f"circuit:{one.id}", one.meter)}) for one in site.circuits
        )
        devices = {name: moved(name, getattr(site, name)) for name in ("meter", "pv", "battery")}
        return site.model_copy(update={"circuits": circuits, **devices})
