"""Discovery and readings."""

import pytest

from drivers.modbus.sunspec_models import MODELS
from tests.drivers.modbus.rig import (
    BATTERY,
    INVERTER,
    LIMIT_123,
    Rig,
    SunSpec,
    meter_points,
    read,
    serve,
    specification,
)
from tests.support import until


@pytest.mark.parametrize("model", MODELS)
def test_points_are_where_the_published_models_put_them(model):
    published = specification(model)
    for name, point in MODELS[model].items():
        theirs = published[name]
        kind = {"enum16": "uint16", "bitfield16": "uint16", "acc32": "uint32"}.get(
            theirs["type"], theirs["type"]
        )
        factor = published[theirs["sf"]]["offset"] if "sf" in theirs else None
        assert point == (theirs["offset"], kind, factor), name


@pytest.mark.parametrize("base", [40000, 0, 50000])
async def test_a_meter_is_found_at_each_base_behind_other_models(base):
    reading = await read("meter", SunSpec({103: INVERTER, 203: meter_points()}, base))
    assert reading.power_kw == pytest.approx(13.8)
    assert reading.currents_a == pytest.approx((10, 20, 30))
    assert reading.voltages_v == pytest.approx((230, 230, 230))
    assert (reading.import_kwh, reading.export_kwh) == pytest.approx((500, 70))


@pytest.mark.parametrize("model", [201, 202, 203, 204, 211, 212, 213, 214])
async def test_every_meter_model(model):
    powers_w = (2300, -4600, 6900)[: model % 10]
    points = meter_points(powers_w)
    if model > 210:
        points = {
            k: v / 10 if k.startswith(("Aph", "PhV")) else v for k, v in points.items() if "_SF" not in k
        }
    reading = await read("meter", SunSpec({model: points}))
    assert reading.power_kw == pytest.approx(sum(powers_w) / 1000)
    assert reading.currents_a == pytest.approx([*(watts / 230 for watts in powers_w), 0, 0][:3])


@pytest.mark.parametrize(
    ("model", "points"),
    [(model, {"W": 1200, "W_SF": 1, "St": 5}) for model in (101, 102, 103)]
    + [(model, {"W": 12000, "St": 5}) for model in (111, 112, 113)]
    + [(701, {"W": 120, "W_SF": 2, "InvSt": 4})],
)
async def test_every_inverter_model(model, points):
    reading = await read("pv", SunSpec({model: points}))
    assert (reading.output_kw, reading.throttled, reading.controllable) == (pytest.approx(12), True, False)


@pytest.mark.parametrize(
    "models",
    [
        {701: {"W": 400, "W_SF": 1}, 713: {"SoC": 555, "Pct_SF": -1}},
        {802: {"W": 4000, "W_SF": 0, "SoC": 5550, "SoC_SF": -2}},
        {103: {"W": 4000, "W_SF": 0}, 124: {"ChaState": 555, "ChaState_SF": -1}},
        {701: {"W": 400, "W_SF": 1}, 713: {}, 802: {"SoC": 555, "SoC_SF": -1}},
    ],
)
async def test_a_discharging_battery_reads_negative(models):
    reading = await read("battery", SunSpec(models))
    assert (reading.power_kw, reading.soc) == pytest.approx((-4, 0.555))


async def test_a_hybrid_inverter_is_split_into_pv_and_battery():
    def module(name, watts):
        text = name.ljust(16, b"\0")
        return [1, *(int.from_bytes(text[n : n + 2]) for n in range(0, 16, 2)), 0, 0, watts, *[0] * 8]

    modules = [(b"MPPT 1", 3000), (b"MPPT 2", 2000), (b"StCha 3", 1500), (b"StDisCha 4", 0)]
    tail = [word for one in modules for word in module(*one)]
    storage = {"ChaState": 50, "ChaState_SF": 0}
    device = SunSpec({103: {"W": 3500, "W_SF": 0}, 160: {"DCW_SF": 0, "tail": tail}, 124: storage})
    assert (await read("pv", device)).output_kw == pytest.approx(5)
    assert (await read("battery", device)).power_kw == pytest.approx(1.5)


@pytest.mark.parametrize("model", [103, 113, 701])
async def test_missing_power_is_zero_for_a_sleeping_inverter(model):
    assert (await read("pv", SunSpec({model: {}}))).output_kw == 0


@pytest.mark.parametrize(
    ("role", "models", "problem"),
    [
        ("meter", {203: meter_points() | {"W": None}}, "no power"),
        ("meter", {203: meter_points() | {"W_SF": None}}, "no power"),
        ("meter", {213: {}}, "no power"),
        ("meter", {203: meter_points((0, 0, 0), volts=0)}, "0 V"),
        ("meter", {103: INVERTER}, "no SunSpec meter (its models: 1, 103)"),
        ("pv", {103: INVERTER | {"W_SF": 2}}, "rated_kw"),
        ("pv", {103: INVERTER | {"W": -1200}}, "invert"),
        ("pv", {103: {"W": 0, "W_SF": 0, "St": 7}}, "fault"),
        ("battery", BATTERY | {713: {}}, "no state of charge"),
        ("battery", BATTERY | {713: {"SoC": 555, "Pct_SF": 0}}, "outside 0 to 100%"),
        ("battery", BATTERY | {701: {"W": 5000, "W_SF": 1}}, "power_kw"),
    ],
)
async def test_what_cannot_be_true_is_no_reading(role, models, problem):
    assert problem in await read(role, SunSpec(models))


async def test_the_length_that_the_device_reports_is_trusted():
    device = SunSpec({203: meter_points()})
    start = device.starts[203]
    # Model 1 is one register shorter, and the chain has no end marker.
    device.registers = {a - (a >= start): v for a, v in device.registers.items() if a < start + 107}
    device.registers[40003] = 65
    assert (await read("meter", device)).power_kw == pytest.approx(13.8)


async def test_a_scale_factor_comes_in_the_same_request_as_its_value():
    device = SunSpec({203: meter_points()})

    def rescale(*_):
        exponent = 1 - device[203, "W_SF"]
        device[203, "W_SF"], device[203, "W"] = exponent, 13800 // 10**exponent

    device.refuse = rescale
    async with serve(device) as keys, Rig().add("meter", keys) as rig:
        await rig.fresh("meter", 4)
    assert {round(one.power_kw, 6) for one in rig.readings["meter"]} == {13.8}


async def test_a_map_that_moves_is_found_again_and_nothing_is_written_to_the_old_place():
    device = SunSpec({103: INVERTER, 123: LIMIT_123})
    async with serve(device) as keys, Rig().add("pv", keys) as rig:
        await rig.fresh("pv")
        device.lay_out({113: {"W": 7000}, 123: LIMIT_123})
        await rig.hold("pv", 5, lambda: device[123, "WMaxLim_Ena"] and rig.readings["pv"][-1].output_kw < 12)
    assert {address for address, _ in device.writes} == {device.address(123, "WMaxLimPct")}
    assert {round(one.output_kw) for one in rig.readings["pv"]} == {12, 7}


async def test_a_lone_frame_of_zeros_is_skipped():
    device = SunSpec({103: INVERTER})
    polls = []

    def glitch(function, address, count):
        polls.extend([address] * (count > 2))
        device[103, "W"], device[103, "St"] = (0, 7) if len(polls) == 2 else (1200, 4)

    device.refuse = glitch
    async with serve(device) as keys, Rig().add("pv", keys) as rig:
        await until(lambda: len(polls) > 3)
    assert {one.output_kw for one in rig.readings["pv"]} == {12}
    assert not rig.health
