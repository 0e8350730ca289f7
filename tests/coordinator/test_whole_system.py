"""Whole station daemons on simulated hardware, a coordinator and a broker, all over real sockets."""

import asyncio
from contextlib import AsyncExitStack

import numpy as np

from coordinator.daemon import Coordinator
from coordinator.feeder import power_flow
from coordinator.feeder.flow import TOLERANCE_PU
from coordinator.settings.file import FeederFile
from drivers.clock import Clock
from drivers.settings import HostPort
from stationd.station.run import open_station
from stationd.station.sitefile import SiteFile
from tests.controller.services.coordination.support import band_in_force
from tests.coordinator.rig import MIDNIGHT, InlineWorker
from tests.drivers.mqtt.network import BadNetwork
from tests.drivers.mqtt.support import broker, running
from tests.support import free_port, until

BUSES = {"A": 18, "B": 17, "dead": 16}
#: At this load the far end of the feeder has room for about 80 kW, and the chargers could draw 132 kW.
LOAD_SCALE = 0.645
DEFAULT_KW = 9.0
PATIENCE_S = 100


def site_of(name, mqtt, directory):
    return SiteFile(
        site={"id": name, "import_limit_kw": 50, "data_dir": directory / name},
        ocpp={"listen": f"127.0.0.1:{free_port()}"},
        http={"listen": f"127.0.0.1:{free_port()}"},
        safety={"min_on_s": 0, "min_off_s": 0},
        mqtt=mqtt,
        coordination={"default_import_kw": DEFAULT_KW},
        chargers=[{"id": "CP1"}, {"id": "CP2"}],
        simulation={"occupied_share": 0, "arrivals_per_day": 0},
    )


async def test_with_lost_messages_a_dead_station_and_a_broker_restart_cars_charge_within_limits(tmp_path):
    clock, address = Clock.accelerated(5, MIDNIGHT + 36000), HostPort("127.0.0.1", free_port())
    limits = {"import_limit_kw": 50, "default_import_kw": DEFAULT_KW}
    async with BadNetwork(address, lost=0.2) as network, AsyncExitStack() as stack:
        settings = FeederFile(
            feeder={"network": "ieee33", "load_scale": LOAD_SCALE, "data_dir": tmp_path},
            runs={"horizon_hours": 3, "reply_timeout_s": 4, "settle_s": 10},
            mqtt={"broker": address},
            http={"listen": "127.0.0.1:0"},
            stations=[{"id": name, "bus": bus} | limits for name, bus in BUSES.items()],
        )
        coordinator, stations = Coordinator(settings, clock), {}
        coordinator._worker.run = InlineWorker().run
        for name in BUSES:
            site = site_of(name, network.settings, tmp_path)
            stations[name] = await stack.enter_async_context(open_station(site, clock, simulate=True))
            stations[name].daemon.worker.run = InlineWorker().run

        def cars_kw(name):
            return [one.power_kw for one in stations[name].hardware.live.look().connectors]

        def excess_pu(import_kw):
            feeder = coordinator.feeder
            drawn_kw = feeder.at_buses(feeder.rows(BUSES.values()), np.array(import_kw)[:, None])
            return power_flow(feeder, np.array([LOAD_SCALE]), drawn_kw).excess_pu.max()

        def agreed(*names):
            outcome, known = coordinator.outcome, coordinator.registry.stations
            heard = {name for name, one in outcome.stations.items() if one.heard} if outcome else set()
            return heard == set(names) and all(known[name].issued.settled for name in names)

        seen = []

        async def watch():
            while True:
                seen.append([cars_kw(name) for name in BUSES])
                await asyncio.sleep(0.05)

        for station in stations.values():
            for _ in range(2):
                station.hardware.plug_in(energy_kwh=50, stay_h=3)
        await until(lambda: all(min(cars_kw(name)) > 1 for name in BUSES), PATIENCE_S)
        stack.callback(asyncio.create_task(watch()).cancel)
        await stack.enter_async_context(running(coordinator))
        async with broker(address.port):
            await until(lambda: agreed(*BUSES), PATIENCE_S)
            await until(lambda: all(sum(cars_kw(name)) > DEFAULT_KW + 1 for name in BUSES), PATIENCE_S)
            calm = len(seen)
            # The worst death: the station is never heard again, and its cars go on drawing.
            network.blocks = lambda packet: b"/dead/" in packet
            network.passed.clear()
            coordinator.run_now()
            await until(lambda: any(b"up/bid" in packet for packet in network.passed), PATIENCE_S)
        await until(lambda: not coordinator.bus.connected)
        async with broker(address.port):
            await until(lambda: agreed("A", "B"), PATIENCE_S)
            await clock.sleep(10)
        bands_kw = [band_in_force(station.daemon.coordination)["import_kw"] for station in stations.values()]
    drawn_kw = np.array(seen)
    assert network.dropped > 10
    assert coordinator.outcome.converged
    assert coordinator.outcome.violation_pu == 0
    assert excess_pu([44, 44, 44]) > 0.001
    assert excess_pu(bands_kw) <= 2 * TOLERANCE_PU
    assert max(excess_pu(moment.sum(axis=1)) for moment in drawn_kw) <= 2 * TOLERANCE_PU
    assert drawn_kw[calm:].min() > 1
