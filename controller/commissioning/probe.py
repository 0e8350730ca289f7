"""`check --probe`: read each device once, and compare the readings with the site file and each other."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from controller.commissioning.devices import build_hub
from controller.site.file import Site
from drivers.clock import Clock
from drivers.devices import BatteryReading, ContactReading, MeterReading, PvReading, Reading
from drivers.modbus.profiles import Role, load_profile
from drivers.modbus.settings import ModbusDevice

PHASES = ("L1", "L2", "L3")
#: Below this power, the direction of a flow cannot be told from noise.
NOISE_KW = 0.25
#: Below this, standby loads and filters make any power factor plausible.
MIN_APPARENT_KVA = 2.0
MIN_POWER_FACTOR = 0.3
#: Devices are read a moment apart, and may run a little past their rating.
TOLERANCE = 1.2
#: No fuse holds this multiple of its rating.
OVERLOAD = 2.0


class Finding(NamedTuple):
    device: str
    ok: bool
    text: str


@dataclass(frozen=True)
class _Metered:
    """A meter, and what can flow through it."""

    device: ModbusDevice
    reading: MeterReading
    limit_kw: float
    limit_a: float
    #: The most that PV and battery can be giving.
    generation_kw: float = 0
    #: The least that is known to be drawn behind it.
    drawn_kw: float = 0


async def probe(site: Site, clock: Clock) -> list[Finding]:
    """Read the devices, and return at least one finding for each. Nothing is written to them."""
    hub = build_hub(site, clock, lambda *_: None, lambda *_: None)
    return assess(site, await hub.read_once())


def assess(site: Site, results: Mapping[str, Reading | str]) -> list[Finding]:
    devices: dict[str, ModbusDevice | None] = {"meter": site.meter, "pv": site.pv, "battery": site.battery}
    devices |= {f"circuit:{circuit.id}": circuit.meter for circuit in site.circuits}
    findings = []
    for name, device in devices.items():
        if device is None:
            continue
        result = results[name]
        if device.simulated and device.address is None:
            findings.append(Finding(name, True, "simulated, so not probed"))
        elif isinstance(result, str):
            findings.append(Finding(name, False, result))
        else:
            summary, problems = _examine(site, name, device, result, results)
            findings += [Finding(name, False, f"{summary}: {problem}") for problem in problems]
            if not problems:
                findings.append(Finding(name, True, summary + _remarks(site, name, device, result, results)))
    if site.demand_response.contact:
        contact = results["contact"]
        state = "closed" if isinstance(contact, ContactReading) and contact.closed else "open"
        findings.append(
            Finding("contact", not isinstance(contact, str), contact if isinstance(contact, str) else state)
        )
    return findings


def _examine(
    site: Site, name: str, device: ModbusDevice, reading: Reading, results: Mapping[str, Reading | str]
) -> tuple[str, list[str]]:
    if isinstance(reading, PvReading):
        return f"generates {reading.output_kw:.1f} kW", list(_pv_problems(site, reading))
    if isinstance(reading, BatteryReading):
        flow = f"{'discharges' if reading.power_kw < 0 else 'charges'} at {abs(reading.power_kw):.1f} kW"
        return f"{flow}, {reading.soc:.0%} full", list(_battery_problems(site, reading))
    assert isinstance(reading, MeterReading)
    summary = f"{'exports' if reading.power_kw < 0 else 'imports'} {abs(reading.power_kw):.1f} kW"
    for values, form, unit in ((reading.currents_a, ".1f", "A"), (reading.voltages_v, ".0f", "V")):
        if values:
            summary += f", {' / '.join(format(one, form) for one in values[: site.site.phases])} {unit}"
    metered = _metered(site, name, device, reading, results)
    # A wrong scale makes the direction and the balance meaningless.
    return summary, list(_scale_problems(site, metered)) or list(_flow_problems(site, metered))


def _metered(
    site: Site, name: str, device: ModbusDevice, reading: MeterReading, results: Mapping[str, Reading | str]
) -> _Metered:
    circuit = next((one for one in site.circuits if name == f"circuit:{one.id}"), None)
    drawn_kw = sum(
        max(0.0, inner.power_kw)
        for one in site.circuits
        if one.parent == (circuit.id if circuit else None)
        and isinstance(inner := results.get(f"circuit:{one.id}"), MeterReading)
    )
    kw_per_a = site.site.phases * site.site.voltage_v / 1000
    if circuit:
        return _Metered(device, reading, circuit.max_current_a * kw_per_a, circuit.max_current_a, 0, drawn_kw)
    generation_kw, pv, battery = 0.0, results.get("pv"), results.get("battery")
    if site.pv:
        generation_kw += pv.output_kw if isinstance(pv, PvReading) else site.pv.rated_kw
    if site.battery:
        battery_kw = battery.power_kw if isinstance(battery, BatteryReading) else -site.battery.power_kw
        generation_kw += max(0.0, -battery_kw)
        drawn_kw += max(0.0, battery_kw)
    limit_a = site.site.max_current_a or math.inf
    return _Metered(device, reading, max(site.site.limit_kw, generation_kw), limit_a, generation_kw, drawn_kw)


def _scale_problems(site: Site, metered: _Metered) -> Iterator[str]:
    reading, nominal_v = metered.reading, site.site.voltage_v
    if reading.voltages_v:
        highest_v = max(reading.voltages_v)
        # Chargers wired between two phases see more than the meter does against neutral.
        if not any(0.8 < highest_v * ratio / nominal_v < 1.2 for ratio in (1, math.sqrt(3), 2)):
            yield f"the voltage does not fit voltage_v = {nominal_v:g}: check that key, and profile"
            return
        for phase, voltage_v in zip(PHASES[: site.site.phases], reading.voltages_v, strict=False):
            if voltage_v < highest_v / 2:
                yield f"{phase} has no voltage: check the meter's wiring, and phases in [site]"
    if reading.currents_a and reading.voltages_v:
        flows_kva = [a * v / 1000 for a, v in zip(reading.currents_a, reading.voltages_v, strict=True)]
        apparent_kva, net_kva = sum(map(abs, flows_kva)), abs(sum(flows_kva))
        too_low = net_kva > max(MIN_APPARENT_KVA, apparent_kva / 2, abs(reading.power_kw) / MIN_POWER_FACTOR)
        if too_low or abs(reading.power_kw) > TOLERANCE * apparent_kva + NOISE_KW:
            yield (
                f"voltage times current is {apparent_kva:.1f} kVA, so a scale is wrong: check profile, "
                "and that each current transformer is on its own phase"
            )
    highest_a = max(map(abs, reading.currents_a or (0,)))
    if abs(reading.power_kw) > OVERLOAD * metered.limit_kw or highest_a > OVERLOAD * metered.limit_a:
        yield "that is over twice the limit here, so a scale is wrong: check ct_ratio and profile"
    if reading.currents_a is None and metered.limit_a < math.inf:
        yield "it gives no currents, so max_current_a cannot be watched on each phase: check profile"


def _flow_problems(site: Site, metered: _Metered) -> Iterator[str]:
    reading, device = metered.reading, metered.device
    most_export_kw = TOLERANCE * metered.generation_kw + NOISE_KW
    voltages_v = reading.voltages_v or (site.site.voltage_v,) * 3
    flows_kw = [a * v / 1000 for a, v in zip(reading.currents_a or (), voltages_v, strict=False)]
    # A single-phase inverter may put all that it generates on one phase.
    backwards = {phase for phase, kw in zip(PHASES, flows_kw, strict=False) if -kw > most_export_kw}
    if backwards and max(flows_kw) > NOISE_KW:
        mended = json.dumps(sorted(backwards.symmetric_difference(device.invert_phases)))
        yield (
            f"nothing in the site file explains the export on {' and '.join(sorted(backwards))}: "
            f"turn the current transformer round, or set invert_phases = {mended}"
        )
    elif -reading.power_kw > most_export_kw:
        yield (
            "nothing in the site file explains that export, so the meter is reversed: "
            f"set invert = {json.dumps(not device.invert)}"
        )
    elif metered.drawn_kw > TOLERANCE * max(0.0, reading.power_kw + metered.generation_kw) + 2 * NOISE_KW:
        yield (
            f"the devices behind it draw {metered.drawn_kw:.1f} kW, which is more than it accounts for: "
            "check ct_ratio and invert, here and on them"
        )


def _pv_problems(site: Site, reading: PvReading) -> Iterator[str]:
    assert site.pv
    if reading.output_kw > TOLERANCE * site.pv.rated_kw:
        yield f"that is more than rated_kw = {site.pv.rated_kw:g}: check that key, and profile"
    if site.site.export_limit_kw is not None and not reading.controllable:
        yield "it takes no limit, so export_limit_kw cannot be held: allow Modbus control, or check profile"


def _battery_problems(site: Site, reading: BatteryReading) -> Iterator[str]:
    assert site.battery
    if abs(reading.power_kw) > TOLERANCE * site.battery.power_kw:
        yield f"that is more than power_kw = {site.battery.power_kw:g}: check that key, and profile"
    if not reading.controllable:
        yield "it takes no set-point: allow Modbus control, or check profile"


def _remarks(
    site: Site, name: str, device: ModbusDevice, reading: Reading, results: Mapping[str, Reading | str]
) -> str:
    """What the probe could not settle."""
    remarks = []
    if isinstance(reading, MeterReading):
        if abs(reading.power_kw) <= NOISE_KW:
            remarks.append("too little flows to check the direction")
        elif _metered(site, name, device, reading, results).generation_kw > NOISE_KW:
            remarks.append("PV or battery could hide a reversal, so probe again while they are idle")
    if (
        isinstance(reading, PvReading)
        and site.site.export_limit_kw is not None
        and not reading.takes_fallback
    ):
        remarks.append("it cannot be told to fall back to export_limit_kw, so set that on the inverter too")
    roles: dict[str, Role] = {"pv": "pv", "battery": "battery"}
    if device.simulated:
        remarks.append("simulated")
    elif device.profile != "sunspec":
        profile = load_profile(device.profile, roles.get(name, "meter"))
        if not profile.tested_on_hardware:
            remarks.append(f"the profile for {profile.name!r} is untested on hardware")
    return "".join(f"; {remark}" for remark in remarks)
