"""Starts the demo's parts in one process. They still talk only over sockets."""

import asyncio
import contextlib
import secrets
import socket
import tempfile
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from coordinator.daemon import Coordinator
from coordinator.web.server import HttpServer
from drivers.clock import Clock
from drivers.process import running
from stationd.demo import scenario
from stationd.demo.drivers import Drivers
from stationd.station.run import RunningStation, open_station


@dataclass(frozen=True)
class Demo:
    clock: Clock
    coordinator: Coordinator
    stations: list[RunningStation]
    drivers: Drivers
    url: str

    def counters(self) -> dict[str, float]:
        """As the simulators and the coordinator saw them."""
        totals: dict[str, float] = defaultdict(int)
        for station in self.stations:
            for name, value in (station.hardware.counters() if station.hardware else {}).items():
                totals[name] = round(totals[name] + value, 3)
        return {**totals, "coordination_runs": self.coordinator.runs}


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextlib.asynccontextmanager
async def open_demo(speed: float) -> AsyncIterator[Demo]:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stationd-demo-")))
        clock, token = Clock.accelerated(speed, scenario.start_utc()), secrets.token_urlsafe(12)
        http_ports = {place.id: _free_port() for place in scenario.PLACES}
        coordinator = Coordinator(scenario.feeder_file(folder, token, http_ports), clock)
        web = HttpServer(coordinator)
        await stack.enter_async_context(running(coordinator.run(web), coordinator.listening))
        stations = []
        for place in scenario.PLACES:
            site = scenario.site_file(
                place,
                folder,
                token,
                coordinator.bus.settings.broker,
                _free_port(),
                http_ports[place.id],
                speed,
            )
            stations.append(await stack.enter_async_context(open_station(site, clock, simulate=True)))
        drivers = Drivers(web.url or "", token, clock)
        driving = asyncio.create_task(drivers.run())
        stack.push_async_callback(asyncio.wait, [driving])
        stack.callback(driving.cancel)
        yield Demo(clock, coordinator, stations, drivers, f"{web.url}#token={token}")
