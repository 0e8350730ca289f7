"""Other Modbus stacks read what the driver writes, over each transport."""

import asyncio
import contextlib
import os
import re
import shutil
import termios
import tty

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from tests.drivers.modbus.rig import (
    BATTERY,
    INVERTER,
    LIMIT_123,
    LIMIT_704,
    SET_704,
    Rig,
    SunSpec,
    meter_points,
    serve,
)
from tests.support import until


@contextlib.contextmanager
def serial_cable():
    """The paths of two joined pseudo-terminals."""
    loop, (near, far) = asyncio.get_running_loop(), (os.openpty(), os.openpty())
    for source, sink in ((near, far), (far, near)):
        tty.setraw(source[1])
        loop.add_reader(source[0], lambda a=source[0], b=sink[0]: os.write(b, os.read(a, 1024)))
    try:
        yield os.ttyname(near[1]), os.ttyname(far[1])
    finally:
        for descriptor in (*near, *far):
            loop.remove_reader(descriptor)
            os.close(descriptor)


async def drain(port):
    """Drop the reply to a request that was cut off."""
    for _ in range(10):
        await asyncio.sleep(0.02)
    descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY)
    termios.tcflush(descriptor, termios.TCIFLUSH)
    os.close(descriptor)


async def mbpoll(address, *place):
    """The register at a wire address of unit 2."""
    options = ["-a", "2", "-0", "-1", "-o", "10", "-r", str(address), *place]
    process = await asyncio.create_subprocess_exec("mbpoll", *options, stdout=asyncio.subprocess.PIPE)
    output, _ = await process.communicate()
    return int(re.search(rf"\[{address}\]:\s+(\d+)", output.decode())[1])


async def test_pysunspec2_reads_our_set_points():
    inverter = SunSpec({103: INVERTER, 123: LIMIT_123})
    battery = SunSpec(BATTERY | {704: SET_704 | LIMIT_704 | {"WSet_SF": 1}})

    def scan(address, unit):
        client = SunSpecModbusClientDeviceTCP(unit, *address, timeout=20)
        client.scan()
        client.close()
        return client.models

    async with serve({1: inverter, 2: battery}) as keys:
        async with Rig().add("pv", keys).add("battery", keys | {"unit": 2}) as rig:
            await rig.hold("pv", 7.5, lambda: inverter[123, "WMaxLim_Ena"])
            await rig.hold("battery", 4.2, lambda: battery[704, "WSetEna"])
        limit = (await asyncio.to_thread(scan, keys["address"], 1))[123][0]
        control = (await asyncio.to_thread(scan, keys["address"], 2))[704][0]
    assert (limit.WMaxLimPct.cvalue, limit.WMaxLimPct_RvrtTms.cvalue) == (37.5, 200)
    assert (control.WSet.cvalue, control.WSetMod.cvalue, control.WSetRvrtTms.cvalue) == (-4200, 1, 200)


@pytest.mark.parametrize("transport", ["tcp", "rtu over tcp", "serial"])
async def test_two_units_on_each_transport(transport):
    meter, inverter = SunSpec({203: meter_points()}), SunSpec({103: INVERTER, 123: LIMIT_123})
    with serial_cable() as (ours, theirs):
        server = {"serial_port": theirs} if transport == "serial" else {"framing": transport[:3]}
        async with serve({1: meter, 2: inverter}, **server) as keys:
            keys = keys or {"serial_port": ours, "baud_rate": 115200}
            async with Rig().add("meter", keys).add("pv", keys | {"unit": 2}) as rig:
                await rig.hold("pv", 5, lambda: inverter[123, "WMaxLim_Ena"])
                assert (await rig.fresh("meter")).power_kw == pytest.approx(13.8)
                assert (await rig.fresh("pv")).output_kw == pytest.approx(12)
            assert inverter[123, "WMaxLimPct"] == 2500
            if transport == "rtu over tcp":
                return  # libmodbus does not speak it
            if not shutil.which("mbpoll"):
                pytest.skip("mbpoll is not installed")
            if transport == "serial":
                await drain(ours)
                place = ["-m", "rtu", "-b", "115200", "-P", "none", ours]
            else:
                place = ["-p", str(keys["address"][1]), "127.0.0.1"]
            assert await mbpoll(inverter.address(123, "WMaxLimPct"), *place) == 2500


async def test_a_serial_adapter_may_be_plugged_in_later(tmp_path):
    port = tmp_path / "ttyUSB0"
    async with Rig().add("meter", {"serial_port": str(port), "baud_rate": 115200}) as rig:
        for _ in range(2):
            await until(lambda: "check serial_port" in ((rig.health["meter"] or [""])[-1] or ""))
            with serial_cable() as (ours, theirs):
                async with serve(SunSpec({203: meter_points()}), serial_port=theirs):
                    port.symlink_to(ours)
                    assert (await rig.fresh("meter")).power_kw == pytest.approx(13.8)
                port.unlink()
