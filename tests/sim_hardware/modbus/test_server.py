"""The SunSpec servers, read and written by two other Modbus stacks."""

import asyncio
import shutil

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientError

from drivers.clock import Clock
from tests.sim_hardware.rig import EMPTY, NOON, running, site_file

SITE = site_file(
    meter={"worst_case_load_kw": 30, "unit": 7},
    pv={"rated_kw": 50},
    battery={"capacity_kwh": 100, "power_kw": 40},
    circuits=[{"id": "hall", "max_current_a": 32, "worst_case_load_a": 10, "meter": {}}],
    simulation=EMPTY,
)


class HandClock(Clock):
    """Stands still until it is moved."""

    def mono(self):
        return vars(self).get("elapsed", 0)

    def move(self, seconds):
        vars(self)["elapsed"] = self.mono() + seconds


@pytest.fixture
async def rig():
    clock = HandClock(start_utc=NOON)
    async with running(SITE, clock=clock) as (hardware, site):
        yield hardware, site, clock


def client(entry, timeout=30):
    return SunSpecModbusClientDeviceTCP(entry.unit, *entry.address, timeout=timeout)


async def scan(entry, timeout=30):
    device = client(entry, timeout)
    await asyncio.to_thread(device.scan)
    return {number: models[0] for number, models in device.models.items() if isinstance(number, int)}


async def write(model, **values):
    for name, value in values.items():
        model.points[name].cvalue = value
    await asyncio.to_thread(model.write)


async def test_the_meter_shows_the_balance_of_the_other_devices(rig):
    hardware, site, clock = rig
    await write((await scan(site.battery))[704], WSet=-20_000, WSetEna=1)
    hardware.set_extra_load(100)
    clock.move(2)
    meter, pv, battery = [await scan(one) for one in (site.meter, site.pv, site.battery)]
    assert [list(one) for one in (meter, pv, battery)] == [
        [1, 203],
        [1, 103, 120, 123],
        [1, 701, 702, 704, 713],
    ]
    assert battery[701].W.cvalue == -20_000
    assert 20_000 < pv[103].W.cvalue < pv[120].WRtg.cvalue == 50_000
    building_w = meter[203].W.cvalue - 120_000 + pv[103].W.cvalue
    assert 10_000 < building_w < 21_000
    assert meter[203].W.cvalue == pytest.approx(hardware.world.site.power_kw * 1000, abs=10)
    assert meter[203].AphB.cvalue == pytest.approx(hardware.world.site.currents_a[1], abs=0.1)
    assert 4 < (await scan(site.circuits[0].meter))[203].AphA.cvalue <= 7
    assert hardware.counters()["modbus_writes"] >= 1


async def test_unset_points_read_as_not_implemented(rig):
    _, site, _ = rig
    for entry in (site.meter, site.pv, site.battery):
        for model in (await scan(entry)).values():
            odd = {
                name: one.value
                for name, one in model.points.items()
                if one.value in (-1, -32768, 32768, 65535)
            }
            assert {name for name in odd if not name.endswith("_SF") and name != "Pad"} == set()
            assert all(
                one.value is None or -3 <= one.value <= 3
                for name, one in model.points.items()
                if "_SF" in name
            )


@pytest.mark.parametrize(("enabled", "after_w"), [(0, 0), (1, -5000)])
async def test_the_battery_reverts_unless_a_write_restarts_its_timer(rig, enabled, after_w):
    _, site, clock = rig
    controls = (await scan(site.battery))[704]
    await write(controls, WSetEna=1, WSet=30_000, WSetRvrt=-5000, WSetEnaRvrt=enabled, WSetRvrtTms=20)
    clock.move(15)
    await write(controls, WSet=30_000)
    clock.move(15)
    battery = await scan(site.battery)
    assert (battery[701].W.cvalue, battery[704].WSetRvrtRem.cvalue) == (30_000, 5)
    assert battery[713].SoC.cvalue == pytest.approx(50 - 30 * 29 / 3600 / 0.95, abs=0.01)
    clock.move(6)
    battery = await scan(site.battery)
    assert (battery[701].W.cvalue, battery[704].WSetEna.cvalue) == (after_w, enabled)


@pytest.mark.parametrize("timer", [True, False])
async def test_pv_is_curtailed_until_its_timer_runs_out(rig, timer):
    hardware, site, clock = rig
    hardware.set_fault("pv", "no_revert_timer", not timer)
    await write((await scan(site.pv))[123], WMaxLimPct=10, WMaxLimPct_RvrtTms=30, WMaxLim_Ena=1)
    clock.move(2)
    pv = await scan(site.pv)
    assert (pv[103].W.cvalue, pv[103].St.cvalue) == (5000, 5)
    assert pv[123].WMaxLimPct_RvrtTms.cvalue == (30 if timer else None)
    clock.move(30)
    assert ((await scan(site.pv))[103].W.cvalue > 20_000) == timer


async def test_device_faults(rig):
    hardware, site, clock = rig
    hardware.set_fault("battery", "ignores_writes")
    await write((await scan(site.battery))[704], WSet=30_000, WSetEna=1)
    hardware.set_fault("pv", "asleep")
    clock.move(2)
    assert (await scan(site.battery))[704].WSet.cvalue == hardware.world.battery.power_kw == 0
    pv = (await scan(site.pv))[103]
    assert (pv.St.cvalue, pv.W.cvalue, pv.PhVphA.cvalue) == (2, 0, None)
    before_w = (await scan(site.meter))[203].W.cvalue
    hardware.set_fault("meter", "reversed")
    hardware.set_fault("meter", "frozen")
    hardware.set_extra_load(50)
    assert (await scan(site.meter))[203].W.cvalue == -before_w
    hardware.set_meter_alive(False)
    with pytest.raises(ModbusClientError, match=r"(?i)time"):
        await asyncio.to_thread(client(site.meter, 0.2).read, 40000, 2)
    hardware.set_meter_alive(True)
    assert 203 in await scan(site.meter)


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")
async def test_libmodbus_reads_writes_and_is_refused_a_measurement(rig):
    hardware, site, clock = rig

    async def mbpoll(register, *values):
        options = ["-0", "-1", "-o", "10", "-p", site.pv.address.port, "-r", register, "127.0.0.1", *values]
        process = await asyncio.create_subprocess_exec("mbpoll", *map(str, options), stdout=-1, stderr=-2)
        return (await process.communicate())[0].decode()

    controls = 40002 + 68 + 52 + 28
    assert "21365" in await mbpoll(40000)  # "Su"
    assert "Written 1" in await mbpoll(controls + 5, 2500)
    assert "Written 2" in await mbpoll(controls + 8, 0, 1)
    assert "Illegal data address" in await mbpoll(40002 + 68 + 14, 1)
    clock.move(2)
    assert hardware.live.look().pv.output_kw == 12.5
