"""Devices as data files. The registers here are written out from the makers' maps, not from the profiles."""

import re
from pathlib import Path

import pytest

from drivers.errors import InputError
from drivers.files.config import read_toml
from drivers.modbus.profiles import SHIPPED, Profile, load_profile, shipped
from drivers.modbus.settings import ModbusDevice
from tests.drivers.modbus.rig import Device, Rig, read, serve, words

VOLTS, AMPERES, WATTS, KWH = (231, 232, 233), (10, 20, 30), (2300, -4600, 6900), (1234.5, 67.8)


def run(form, values, factor=1, low_first=False):
    numbers = [value * factor if form == "f" else round(value * factor) for value in values]
    return [word for number in numbers for word in words(form, number)[:: -1 if low_first else 1]]


def em24(imported, exported):
    rows = {0: (VOLTS, 10), 12: ((10, -20, 30), 1000), 18: (WATTS, 10), 40: ([4600], 10)}
    rows |= {imported: (KWH[:1], 10), exported: (KWH[1:], 10)}
    return {address: run("i", values, factor, True) for address, (values, factor) in rows.items()}


METERS = {
    "sdm630": (4, {0: run("f", VOLTS + AMPERES + WATTS), 52: run("f", [4600]), 72: run("f", KWH)}),
    "em24-ethernet": (4, em24(0x34, 0x4E)),
    "em24-rs485": (4, em24(0x3E, 0x5C)),
    "umg96": (
        3,
        {19000: run("f", VOLTS), 19012: run("f", AMPERES), 19020: run("f", (*WATTS, 4600))}
        | {19068: run("f", KWH[:1], 1000), 19076: run("f", KWH[1:], 1000)},
    ),
    "iem3000": (
        3,
        {2999: run("f", AMPERES), 3027: run("f", VOLTS), 3053: run("f", (*WATTS, 4600), 0.001)}
        | {3203: run("q", KWH, 1000)},
    ),
    "abb-b23": (
        3,
        {0x5B00: run("I", VOLTS, 10), 0x5B0C: run("I", AMPERES, 100), 0x5B14: run("i", (4600, *WATTS), 100)}
        | {0x5000: run("Q", KWH, 100)},
    ),
}
OWN = """
name = "Our inverter"
word_order = "low_first"
[pv]
output_kw = { address = 10, type = "int16", scale = 0.001, scale_factor = 11 }
[pv.control]
set_point_percent = { address = 20, type = "float32" }
enable = [{ address = 30, type = "uint16", value = 1 }]
release = [{ address = 30, type = "uint16", value = 0 }]
"""


def holding(blocks):
    device = Device()
    for address, values in blocks.items():
        device.put(address, values)
    return device


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("profile", METERS)
async def test_shipped_meters(profile, has_gaps):
    function, blocks = METERS[profile]
    filler = {} if has_gaps else {min(blocks): [0] * (max(blocks) - min(blocks))}
    device = holding(filler)
    device.registers |= holding(blocks).registers
    reading = await read("meter", device, profile=profile)
    assert reading.power_kw == pytest.approx(4.6)
    assert reading.currents_a == pytest.approx((10, -20, 30))
    assert reading.voltages_v == pytest.approx(VOLTS)
    assert (reading.import_kwh, reading.export_kwh) == pytest.approx(KWH)
    assert {request[0] for request in device.requests} == {function}
    assert has_gaps or len(device.requests) <= 5


def test_no_shipped_profile_claims_a_test_on_hardware():
    assert len(shipped()) == 8
    assert not any(read_toml(SHIPPED / f"{name}.toml", Profile).tested_on_hardware for name in shipped())


async def test_a_refused_optional_register_is_asked_for_no_more():
    device = holding({address: one for address, one in METERS["em24-rs485"][1].items() if address != 0x5C})
    async with serve(device) as keys, Rig().add("meter", keys | {"profile": "em24-rs485"}) as rig:
        reading = await rig.fresh("meter", 3)
    assert (reading.import_kwh, reading.export_kwh) == (pytest.approx(1234.5), None)
    assert device.requests.count((4, 0x5C, 2)) == 1
    assert not rig.health


async def test_abb_marks_missing_values_with_the_largest_number():
    device = holding(METERS["abb-b23"][1] | {0x5004: [0xFFFF] * 4})
    assert (await read("meter", device, profile="abb-b23")).export_kwh is None
    device.put(0x5B14, [0x7FFF, 0xFFFF])
    assert "no power" in await read("meter", device, profile="abb-b23")


async def test_victron_is_controlled_only_in_its_external_mode():
    system, inverter = holding({842: [*words("h", -1500), 64], 2902: [1]}), holding({37: [0], 40: [0, 0]})
    async with serve({100: system, 227: inverter}) as keys:
        rig = Rig().add("battery", keys | {"profile": "victron-gx", "unit": 227})
        async with rig:
            await rig.hold("battery", -6, lambda: rig.health["battery"])
            assert ("register 2902 is 3" in rig.health["battery"][0], inverter.writes) == (True, [])
            system.put(2902, [3])
            await rig.hold("battery", -6, lambda: rig.readings["battery"][-1].controllable)
            assert [inverter.get(address, "h") for address in (37, 40, 41)] == [-2000] * 3
            await rig.hub.release()
    reading = rig.readings["battery"][-1]
    assert (reading.power_kw, reading.soc, reading.revert_s) == pytest.approx((-1.5, 0.64, 10))
    assert (set(inverter.registers.values()), system.writes) == ({0}, [])


async def test_sunny_island():
    device = holding({30775: words("i", 2500), 30845: words("I", 80), 40149: [0] * 4})
    device.refuse = lambda function, address, _: function == 3 and address > 40000 and 2
    async with serve(device) as keys, Rig().add("battery", keys | {"profile": "sma-sunny-island"}) as rig:
        await rig.hold("battery", 3, lambda: len(device.writes) >= 2)
        assert (device.get(40149, "i"), device.get(40151, "I")) == (-3000, 802)
        reading = await rig.fresh("battery")
        await rig.hub.release()
    assert (reading.power_kw, reading.soc, reading.controllable) == (-2.5, 0.8, True)
    assert (device.get(40149, "i"), device.get(40151, "I")) == (0, 803)


async def test_a_users_profile_lies_beside_the_site_file(tmp_path):
    (tmp_path / "ours.toml").write_text(OWN)
    (tmp_path / "device.toml").write_text('profile = "ours.toml"')
    profile = read_toml(tmp_path / "device.toml", ModbusDevice).profile
    device = holding({10: [75, 2], 20: [0, 0], 30: [0]})
    async with serve(device) as keys, Rig().add("pv", keys | {"profile": profile}) as rig:
        await rig.hold("pv", 5, lambda: len(rig.readings["pv"]) > 8 and len(device.writes) >= 2)
        assert device.writes == [(30, [1]), (20, words("f", 25)[::-1])], "with no timer, once is enough"
        await rig.hub.release()
    assert rig.readings["pv"][-1].output_kw == pytest.approx(7.5)
    assert device.writes[2:] == [(30, [1]), (20, words("f", 100)[::-1]), (30, [0])]


@pytest.mark.parametrize(
    ("right", "wrong", "problem"),
    [
        ('"int16"', '"int8"', "output_kw.type"),
        ("scale = 0.001", "scale = 0", "must not be 0"),
        ("scale_factor = 11", "scale_factor = 500", "within 125"),
        ("address = 20", "address = 65535", "past register 65535"),
        ("set_point_percent", "#", "needs one of"),
        ("output_kw", "output_w", "output_w"),
        ("[pv]", "[pv", "line 4"),
    ],
)
def test_a_broken_profile_names_the_file_and_the_cause(tmp_path, right, wrong, problem):
    (tmp_path / "ours.toml").write_text(OWN.replace(right, wrong))
    with pytest.raises(InputError, match=problem) as caught:
        load_profile(str(tmp_path / "ours.toml"), "pv")
    assert "ours.toml" in str(caught.value)


def test_the_manuals_example_is_a_valid_profile(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/devices.md").read_text()
    (tmp_path / "ours.toml").write_text(re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)[-1])
    assert load_profile(str(tmp_path / "ours.toml"), "battery").battery.control.revert_s == 60
    assert all(f"`{name}`" in manual for name in shipped())
