"""Builds the live view in short slices, between which the guard may run."""

import math
from collections.abc import Iterator

from controller.daemon import StationDaemon
from controller.site.file import Site
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL
from controller.station.core import Station
from controller.web.connectors import connector_view
from controller.web.explain import why_of
from controller.web.views import CircuitView, DeviceView, Flows, Health, PhaseView, Status
from drivers.clock import Now, iso
from drivers.modbus.settings import ModbusDevice
from drivers.web.shared import politely

_MOST_ALARMS = 100


async def status_of(daemon: StationDaemon) -> Status:
    station, site, now = daemon.station, daemon.site, daemon.clock.now()
    connectors, cars_a = [], [0.0] * len(station.wiring.limits_a)
    async for connector in politely(list(station.connectors.values())):
        view = connector_view(station, connector, now)
        connectors.append(view)
        if view.power_kw:
            settings, phases = connector.charger.settings, connector.grid_phases
            for bound, weight in station.wiring.loads(settings, phases, every=True, count=connector.phases):
                cars_a[bound] += view.power_kw / connector.kw_per_a * weight
    devices = [_device(daemon, name, entry, now.mono) for name, entry in _devices_of(site)]
    simulated = any(one.simulated for one in connectors) or any(one.simulated for one in devices)
    return Status(
        site=site.site.id,
        time=iso(now.utc, site.site.zone),
        timezone=site.site.timezone,
        currency=site.tariff.currency if site.tariff else None,
        simulated=simulated,
        flows=_flows(station, now),
        health=Health(
            simulated=simulated,
            alarms=len(station.alarms),
            chargers_offline=sum(not one.online for one in station.fleet.chargers.values()),
            sessions=len(station.fleet.book.running),
            tick_s=round(daemon.tick_s, 5),
            plan_s=round(daemon.plan_s, 3),
        ),
        alarms=list(station.alarms.values())[:_MOST_ALARMS],
        connectors=connectors,
        circuits=[_circuit(station, *place, cars_a) async for place in politely(_tree(station))],
        devices=devices,
        backoffice=daemon.backoffice.view() if daemon.backoffice else None,
    )


def _rounded(value: float | None, digits: int = 2) -> float | None:
    return None if value is None or not math.isfinite(value) else round(value, digits)


def _flows(station: Station, now: Now) -> Flows:
    site, flows, plant = station.site, station.quarters.flows, station.plant
    battery, meter = plant.battery_reading(now.mono), plant.meter()
    limits: list[tuple[float, str | None]] = [(site.site.limit_kw, None)]
    for cap in (cap for caps in station.caps.values() for cap in caps if cap.start <= now.utc < cap.end):
        limits.append((cap.import_kw, why_of(cap.reason).label))
    limit_kw, limit_label = min(limits, key=lambda limit: limit[0])
    priced = site.tariff is not None or station.agreement is not None
    return Flows(
        import_kw=_rounded(flows.import_kw) if flows.measured else None,
        cars_kw=round(flows.cars_kw, 2),
        load_kw=_rounded(flows.load_kw) if meter else None,
        pv_kw=_rounded(plant.pv_kw(now.mono)),
        battery_kw=_rounded(battery.power_kw) if battery else None,
        battery_soc=_rounded(battery.soc, 3) if battery else None,
        import_kwh=_rounded(meter.import_kwh, 3) if meter else None,
        export_kwh=_rounded(meter.export_kwh, 3) if meter else None,
        limit_kw=round(limit_kw, 2),
        peak_kw=round(station.quarters.peak_kw, 2),
        price_per_kwh=_rounded(station.price_per_kwh(now.utc), 5) if priced else None,
        planned_peak_kw=_rounded(station.plan.peak_kw) if station.plan else None,
        limit_label=limit_label,
    )


def _tree(station: Station) -> Iterator[tuple[int, int]]:
    """Each node with its depth, right after what feeds it."""
    children: dict[int | None, list[int]] = {}
    for index, node in enumerate(station.wiring.nodes):
        children.setdefault(node.parent, []).append(index)
    stack = [(0, 0)]
    while stack:
        index, depth = stack.pop()
        yield index, depth
        stack += [(child, depth + 1) for child in reversed(children.get(index, ()))]


def _circuit(station: Station, index: int, depth: int, cars_a: list[float]) -> CircuitView:
    wiring, first, count = station.wiring, index * BOUNDS_PER_NODE, station.site.site.phases
    node, bounds = wiring.nodes[index], range(first, first + BOUNDS_PER_NODE)
    currents_a = [cars_a[bound] + station.plant.other_a[bound] for bound in bounds]
    if index == 0:
        battery_a = wiring.amps(station.quarters.flows.battery_kw)
        currents_a = [*(one + battery_a / count for one in currents_a[:TOTAL]), currents_a[TOTAL] + battery_a]
    if meter := station.plant.meter(index):
        currents_a = [*(meter.currents_a or currents_a[:TOTAL]), wiring.amps(meter.power_kw)]
    return CircuitView(
        id=node.reason.subject or None,
        kind="site" if index == 0 else "circuit" if index <= len(station.site.circuits) else "charger",
        depth=depth,
        measured=meter is not None,
        power_kw=round(wiring.kw(currents_a[TOTAL]), 2),
        limit_kw=_rounded(wiring.kw(node.limits_a[TOTAL])),
        phases=[
            PhaseView(
                phase=f"L{phase + 1}",
                current_a=round(currents_a[phase], 1),
                cars_a=round(cars_a[first + phase], 1),
                limit_a=_rounded(node.limits_a[phase]),
            )
            for phase in range(count)
        ],
    )


def _devices_of(site: Site) -> list[tuple[str, ModbusDevice]]:
    entries: dict[str, ModbusDevice | None] = {"meter": site.meter, "pv": site.pv, "battery": site.battery}
    entries |= {f"circuit:{circuit.id}": circuit.meter for circuit in site.circuits}
    return [(name, entry) for name, entry in entries.items() if entry]


def _device(daemon: StationDaemon, name: str, entry: ModbusDevice, now: float) -> DeviceView:
    reading, problem = daemon.station.plant.readings.get(name), daemon.device_health.get(name)
    problem = problem or ("no reading" if reading is None else daemon.station.alarms.get(f"stale:{name}"))
    return DeviceView(
        name=name,
        simulated=entry.simulated,
        healthy=problem is None,
        age_s=round(max(0.0, now - reading.at), 1) if reading else None,
        problem=problem,
    )
