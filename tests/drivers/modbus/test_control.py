"""Set-points, limits and revert timers."""

import pytest

from tests.drivers.modbus.rig import (
    BATTERY,
    INVERTER,
    LIMIT_123,
    LIMIT_704,
    SET_704,
    Rig,
    SunSpec,
    serve,
)
from tests.support import until

STORAGE = {"WChaMax": 8000, "WChaMax_SF": 0, "ChaState": 50, "ChaState_SF": 0, "InOutWRte_SF": -2} | {
    "StorCtl_Mod": 0,
    "InWRte": 10000,
    "OutWRte": 10000,
    "InOutWRte_RvrtTms": 0,
    "ChaGriSet": 0,
}


def points(device, model, names):
    return [device[model, name] for name in names.split()]


async def test_a_battery_gets_its_set_point_and_timer_and_is_handed_back():
    device = SunSpec(BATTERY)
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        assert (await rig.fresh("battery")).revert_s is None
        assert not device.writes
        await rig.hold("battery", 4, lambda: device[704, "WSetEna"])
        assert points(device, 704, "WSet WSetMod WSetRvrtTms WSetEnaRvrt") == [-4000, 1, 200, 0]
        assert device.writes[0][0] == device.address(704, "WSetEnaRvrt"), "the timer goes first"
        assert (await rig.fresh("battery")).revert_s == 200
        await rig.hold("battery", -50, lambda: device[704, "WSet"] == 10_000)
        await rig.hub.release()
        rig.hub.set_battery("battery", 5)
        await rig.fresh("battery")
    assert points(device, 704, "WSet WSetEna") == [0, 0]
    assert not rig.health


async def test_a_battery_without_watts_takes_a_percentage_of_its_own_rating():
    percent = SET_704 | {"WSet_SF": None, "WSetPct": 0, "WSetPct_SF": -1}
    device = SunSpec(BATTERY | {702: {"WMaxRtg": 2500, "W_SF": 1}, 704: percent})
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", -5, lambda: device[704, "WSetEna"])
    assert points(device, 704, "WSetPct WSetMod") == [200, 0]


async def test_model_124_closes_its_window_on_the_set_point():
    device = SunSpec({103: {"W": 0, "W_SF": 0}, 124: STORAGE})
    names = "StorCtl_Mod InWRte OutWRte ChaGriSet InOutWRte_RvrtTms"
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", -2, lambda: points(device, 124, names) == [3, -2500, 2500, 0, 200])
        await rig.hold("battery", 4, lambda: points(device, 124, names) == [3, 5000, -5000, 1, 200])
        await rig.hub.release()
    assert points(device, 124, names)[:3] == [0, 10000, 10000]


async def test_the_timer_is_refreshed_only_while_the_controller_calls():
    device = SunSpec(BATTERY)
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", -3, lambda: len(device.writes) >= 6)
        await rig.fresh("battery", 7)
        count = len(device.writes)
        await rig.fresh("battery", 12)
    assert len(device.writes) == count


async def test_a_change_is_written_without_waiting_for_a_poll_and_a_tiny_one_waits():
    device = SunSpec(BATTERY)
    async with serve(device) as keys, Rig(speed=0.001).add("battery", keys) as rig:
        await until(lambda: rig.readings["battery"])
        for power_kw in (1, 2, 3):
            rig.hub.set_battery("battery", power_kw)
        await until(lambda: device[704, "WSet"] == -3000)
        await rig.hold("battery", 3.01, iter([False] * 5 + [True]).__next__)
        rig.hub.set_battery("battery", 0)
        await until(lambda: device[704, "WSet"] == 0)
    assert (len(device.writes), len(rig.readings["battery"])) == (4, 1)


@pytest.mark.parametrize(("held", "revert_s"), [(60, 60), (0, None), (None, None)])
async def test_the_reading_gives_the_timer_that_is_in_force(held, revert_s):
    device = SunSpec(BATTERY | {704: SET_704 | {"WSetRvrtTms": held}})
    device.ignored = {device.address(704, "WSetRvrtTms") + n for n in (0, 1)}
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", -3, lambda: device[704, "WSetEna"])
        reading = await rig.fresh("battery")
    assert (reading.revert_s, reading.controllable) == (revert_s, True)


async def test_a_refused_timer_does_not_stop_the_set_point():
    device = SunSpec(BATTERY | {704: SET_704 | {"WSetRvrtTms": 30}})
    timer = device.address(704, "WSetRvrtTms")
    device.refuse = lambda function, address, count: function > 4 and address <= timer < address + count and 3
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", -3, lambda: device[704, "WSetEna"])
        reading = await rig.fresh("battery")
    assert (device[704, "WSet"], reading.revert_s, reading.controllable) == (3000, 30, True)


async def test_writes_that_are_acknowledged_and_ignored_are_found_out():
    device = SunSpec(BATTERY)
    device.ignored = set(device.registers)
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", -3, lambda: rig.health["battery"])
        assert not rig.readings["battery"][-1].controllable
        device.ignored = set()
        await rig.hold("battery", -3, lambda: rig.readings["battery"][-1].controllable)
    assert "ignores them" in rig.health["battery"][0]
    assert rig.health["battery"][1:] == [None]


async def test_a_battery_that_drains_while_told_to_hold_is_reported():
    device = SunSpec(BATTERY | {701: {"W": 500, "W_SF": 1}})
    async with serve(device) as keys, Rig().add("battery", keys) as rig:
        await rig.hold("battery", 0, lambda: rig.health["battery"])
        assert "does not follow" in rig.health["battery"][0]
        assert not rig.readings["battery"][-1].controllable
        # Giving less than was asked is no fault.
        await rig.hold("battery", -9, lambda: rig.readings["battery"][-1].controllable)


async def test_a_limit_is_a_share_of_the_inverters_rating_rounded_down():
    whole_percent = LIMIT_123 | {"WMaxLimPct_SF": 0, "WMaxLimPct": 100}
    device = SunSpec({103: INVERTER, 120: {"WRtg": 2500, "WRtg_SF": 1}, 123: whole_percent})
    names = "WMaxLimPct WMaxLimPct_RvrtTms WMaxLim_Ena"
    async with serve(device) as keys, Rig().add("pv", keys) as rig:
        await rig.hold("pv", 5.2, lambda: points(device, 123, names) == [20, 200, 1])
        await rig.hold("pv", None, lambda: points(device, 123, names) == [100, 200, 0])
        writes, polls = len(device.writes), len(rig.readings["pv"])
        await rig.hold("pv", None, lambda: len(rig.readings["pv"]) > polls + 7)
    assert len(device.writes) == writes, "a lifted limit has no timer to refresh"


async def test_an_inverter_that_refuses_function_16_is_written_register_by_register():
    device = SunSpec({103: INVERTER, 123: LIMIT_123})
    device.refuse = lambda function, *_: function == 16 and 1
    async with serve(device) as keys, Rig().add("pv", keys) as rig:
        await rig.hold("pv", 5, lambda: device[123, "WMaxLim_Ena"])
        assert device.writes[4] == (device.address(123, "WMaxLim_Ena"), [1]), "the switch goes last"
        assert (await rig.fresh("pv")).controllable
    assert device[123, "WMaxLimPct"] == 2500


async def test_model_704_is_preferred_and_reverts_to_the_export_limit():
    device = SunSpec({103: INVERTER, 123: LIMIT_123, 704: LIMIT_704})
    names = "WMaxLimPctEna WMaxLimPct WMaxLimPctEnaRvrt WMaxLimPctRvrt WMaxLimPctRvrtTms"
    async with serve(device) as keys, Rig().add("pv", keys, fallback_kw=6) as rig:
        await rig.hold("pv", None, lambda: points(device, 704, names) == [1, 1000, 1, 300, 200])
        assert (await rig.fresh("pv")).takes_fallback
        await rig.hub.release()
    assert points(device, 704, names) == [1, 300, 1, 300, 200]
    assert device[123, "WMaxLim_Ena"] == 0


@pytest.mark.parametrize(("fallback_kw", "left"), [(6, [3000, 0, 1]), (None, [10000, 200, 0])])
async def test_model_123_is_left_at_the_fallback_with_no_timer_to_lift_it(fallback_kw, left):
    device = SunSpec({103: INVERTER, 123: LIMIT_123, 704: SET_704})
    async with serve(device) as keys, Rig().add("pv", keys, fallback_kw) as rig:
        await rig.hold("pv", 15, lambda: device[123, "WMaxLim_Ena"])
        await rig.hub.release()
    assert points(device, 123, "WMaxLimPct WMaxLimPct_RvrtTms WMaxLim_Ena") == left


async def test_an_inverter_with_no_control_is_a_problem_only_when_a_limit_is_wanted():
    async with serve(SunSpec({103: INVERTER})) as keys, Rig().add("pv", keys) as rig:
        await rig.hold("pv", None, lambda: len(rig.readings["pv"]) > 2)
        assert not rig.health
        await rig.hold("pv", 5, lambda: rig.health["pv"])
    assert "no control" in rig.health["pv"][0]
