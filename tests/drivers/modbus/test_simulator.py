"""The driver and the simulator share no register maps, so each checks the other."""

from datetime import UTC, datetime

import pytest

from drivers.settings import HostPort
from sim_hardware.modbus.devices import device_named
from sim_hardware.modbus.server import Endpoint
from sim_hardware.site.plant import BatterySpec, Plant
from sim_hardware.site.settings import Simulation
from sim_hardware.world.core import World
from sim_hardware.world.live import Live
from tests.drivers.modbus.rig import Rig
from tests.support import until

NOON = datetime(2026, 6, 21, 12, tzinfo=UTC).timestamp()


async def test_set_points_move_the_simulated_site_and_run_out_when_the_controller_stops():
    rig = Rig(speed=100)
    world = World(Plant(pv_kw=20, battery=BatterySpec(100, 10)), Simulation(), NOON)
    live = Live(world, rig.clock)
    units = {unit: device_named(world, name) for unit, name in enumerate(("meter", "pv", "battery"), 1)}
    endpoint = Endpoint(live, units)
    address = await endpoint.open(HostPort("127.0.0.1", 0))
    for unit, role in enumerate(("meter", "pv", "battery"), 1):
        rig.add(role, {"address": address, "unit": unit})

    def settled():
        rig.hub.set_pv_limit("pv", 3)
        latest = {name: readings[-1] for name, readings in rig.readings.items()}
        return len(latest) == 3 and (
            [latest["meter"].power_kw, *latest["meter"].currents_a, latest["battery"].power_kw]
            == pytest.approx([-6.9, -10, -10, -10, -3.9], abs=0.02)
            and (latest["pv"].output_kw, latest["battery"].revert_s) == pytest.approx((3, 200))
        )

    try:
        async with rig:
            await rig.hold("battery", -3.9, settled)
            assert rig.readings["battery"][-1].soc == pytest.approx(world.battery.soc, abs=0.01)
            await until(lambda: live.look().battery.power_kw == 0 and world.pv.output_kw > 3)
    finally:
        await endpoint.close()
    assert not rig.health
