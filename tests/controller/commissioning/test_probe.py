import pytest

from controller.commissioning.probe import assess, probe
from controller.site.file import Site
from drivers.clock import Clock
from drivers.devices import BatteryReading, MeterReading, PvReading
from tests.drivers.modbus.rig import BATTERY, INVERTER, LIMIT_123, SunSpec, meter_points, serve
from tests.support import free_port

METER = {"worst_case_load_kw": 10}
PV = {"pv": {"rated_kw": 20}}
STORAGE = {"battery": {"capacity_kwh": 20, "power_kw": 10}}
GARAGE = {"circuits": [{"id": "garage", "max_current_a": 32, "meter": {}}]}
CAPPED = {"site": {"id": "depot", "max_current_a": 63, "export_limit_kw": 5}}


def site(**sections):
    return Site.model_validate({"site": {"id": "depot", "max_current_a": 63}, "meter": METER} | sections)


def meter(*currents_a, volts=(230, 230, 230), power_factor=1):
    return MeterReading(0, sum(currents_a) * 0.23 * power_factor, currents_a, volts)


async def test_a_healthy_site_passes_and_nothing_is_written():
    devices = {
        1: SunSpec({203: meter_points((-2300, -2300, -2300))}),
        2: SunSpec({103: INVERTER, 123: LIMIT_123}),
        3: SunSpec(BATTERY),
        4: SunSpec({203: meter_points((2300, 0, 0))}),
    }
    async with serve(devices) as keys:
        findings = await probe(
            site(
                meter=METER | keys,
                pv=PV["pv"] | keys | {"unit": 2},
                battery=STORAGE["battery"] | keys | {"unit": 3},
                circuits=[GARAGE["circuits"][0] | {"meter": keys | {"unit": 4}}],
            ),
            Clock(),
        )
    assert findings == [
        (
            "meter",
            True,
            "exports 6.9 kW, -10.0 / -10.0 / -10.0 A, 230 / 230 / 230 V; "
            "PV or battery could hide a reversal, so probe again while they are idle",
        ),
        ("pv", True, "generates 12.0 kW"),
        ("battery", True, "charges at 0.0 kW, 56% full"),
        ("circuit:garage", True, "imports 2.3 kW, 10.0 / 0.0 / 0.0 A, 230 / 230 / 230 V"),
    ]
    assert not any(device.writes for device in devices.values())


@pytest.mark.parametrize(
    ("points", "advice", "mend"),
    [
        (meter_points((-2300, -4600, -2300)), "set invert = true", {"invert": True}),
        (meter_points((2300, -4600, 6900)), 'invert_phases = ["L2"]', {"invert_phases": ["L2"]}),
        (meter_points((460, -4600, 460)), 'invert_phases = ["L2"]', {"invert_phases": ["L2"]}),
        (meter_points() | {"W_SF": 1, "A_SF": 0}, "ct_ratio", {"ct_ratio": 0.1}),
    ],
)
async def test_the_key_that_is_named_mends_the_meter(points, advice, mend):
    async with serve(SunSpec({203: points})) as keys:
        (before,) = await probe(site(meter=METER | keys), Clock())
        (after,) = await probe(site(meter=METER | keys | mend), Clock())
    assert not before.ok
    assert advice in before.text
    assert after.ok


async def test_unreachable_and_simulated_devices():
    sections = {
        "meter": METER | {"address": f"127.0.0.1:{free_port()}"},
        "pv": PV["pv"] | {"simulated": True},
    }
    unreachable, simulated = await probe(site(**sections), Clock())
    assert not unreachable.ok
    assert "check address" in unreachable.text
    assert simulated == ("pv", True, "simulated, so not probed")


@pytest.mark.parametrize(
    ("sections", "results", "device", "advice"),
    [
        ({}, {"meter": meter(10, 10, 10, volts=(23, 23, 23))}, "meter", "voltage_v"),
        ({}, {"meter": meter(10, 10, 10, volts=(400, 400, 400))}, "meter", "voltage_v"),
        ({}, {"meter": meter(10, 10, 0, volts=(230, 230, 0))}, "meter", "L3 has no voltage"),
        ({}, {"meter": meter(10, 10, 10, power_factor=0.1)}, "meter", "6.9 kVA"),
        ({}, {"meter": meter(10, 10, 10, power_factor=1.7)}, "meter", "6.9 kVA"),
        ({}, {"meter": MeterReading(0, 5)}, "meter", "no currents"),
        ({"meter": METER | {"invert": True}}, {"meter": meter(-9, -9, 0)}, "meter", "invert = false"),
        (PV, {"meter": meter(-20, -20, -20), "pv": PvReading(0, 2)}, "meter", "invert = true"),
        (PV, {"pv": PvReading(0, 30)}, "pv", "rated_kw = 20"),
        (PV | CAPPED, {"pv": PvReading(0, 3, controllable=False)}, "pv", "export_limit_kw"),
        (STORAGE, {"battery": BatteryReading(0, -15, 0.5)}, "battery", "power_kw = 10"),
        (STORAGE, {"battery": BatteryReading(0, 0, 0.5, controllable=False)}, "battery", "no set-point"),
        (STORAGE, {"meter": meter(1, 1, 1), "battery": BatteryReading(0, 9, 0.5)}, "meter", "ct_ratio"),
        (GARAGE, {"meter": meter(1, 1, 1), "circuit:garage": meter(16, 16, 16)}, "meter", "draw 11.0 kW"),
        (
            GARAGE | PV,
            {"pv": PvReading(0, 20), "circuit:garage": meter(-5, 0, 0)},
            "circuit:garage",
            "invert",
        ),
    ],
)
def test_faults(sections, results, device, advice):
    findings = assess(site(**sections), {"meter": meter(10, 10, 10)} | results)
    (failed,) = [one for one in findings if not one.ok]
    assert failed.device == device
    assert advice in failed.text


@pytest.mark.parametrize(
    ("sections", "results", "remark"),
    [
        ({}, {"meter": meter(20, 20, 20, power_factor=0.6)}, "imports"),
        ({}, {"meter": meter(0, 0, 0)}, "too little flows"),
        (PV, {"meter": meter(-16, 9, 9), "pv": PvReading(0, 4)}, "imports"),
        (PV, {"meter": meter(-20, -20, -20), "pv": "does not answer"}, "exports"),
        (STORAGE, {"meter": meter(-10, -10, -10), "battery": BatteryReading(0, -8, 0.5)}, "exports"),
        ({"meter": METER | {"profile": "sdm630"}}, {"meter": meter(5, 5, 5)}, "untested on hardware"),
        (
            {"site": {"id": "us", "max_current_a": 100, "voltage_v": 208}},
            {"meter": MeterReading(0, 7.2, (20, 20, 20), (120, 120, 120))},
            "imports",
        ),
    ],
)
def test_no_false_alarms(sections, results, remark):
    finding = assess(site(**sections), results)[0]
    assert finding.ok
    assert remark in finding.text
