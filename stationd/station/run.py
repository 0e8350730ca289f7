"""A station daemon with its services, and with simulated hardware where that was asked for."""

import asyncio
import contextlib
import gc
import logging
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from controller.daemon import StationDaemon
from controller.web import homeassistant
from controller.web.app import build_app
from controller.web.context import Context
from drivers.charger import Outlet
from drivers.clock import Clock
from drivers.process import running
from drivers.web.access import operator_token
from drivers.web.server import WebServer
from stationd.station.sitefile import SiteFile

if TYPE_CHECKING:
    from stationd.station.hardware import Hardware

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunningStation:
    daemon: StationDaemon
    hardware: "Hardware | None"
    url: str


async def run_station(site: SiteFile, simulate: bool) -> None:
    async with open_station(site, Clock(), simulate):
        # A full collection holds up replies. What is loaded by now stays, and a tick's own objects are
        # freed by reference counts, so only real growth should start one.
        gc.freeze()
        gc.set_threshold(20_000, 5, 5)
        await asyncio.Future()


@contextlib.asynccontextmanager
async def open_station(site: SiteFile, clock: Clock, simulate: bool) -> AsyncIterator[RunningStation]:
    """Run a station for the length of the block."""
    async with contextlib.AsyncExitStack() as stack:
        web = stack.enter_context(contextlib.closing(WebServer(site.http.listen)))
        token = operator_token(site.http, site.site.data_dir)
        hardware = None
        if simulate or _has_simulated_parts(site):
            from stationd.station.hardware import Hardware

            hardware = Hardware(_for_simulation(site) if simulate else site, clock, everything=simulate)
            site = await hardware.start()
            stack.push_async_callback(hardware.close)
            log.warning("%s hardware is SIMULATED", "all" if simulate else "some")
        daemon = StationDaemon(site, clock)
        context = Context(daemon, hardware)
        app = build_app(context, token)
        daemon.services["HTTP"] = lambda: web.serve(app)
        if daemon.bus is not None and homeassistant.is_enabled(site):
            daemon.services["Home Assistant"] = homeassistant.HomeAssistant(
                site, daemon.bus, context.status
            ).run
        if hardware is not None:
            _couple(daemon, hardware)
        await stack.enter_async_context(running(daemon.run(), daemon.ready))
        log.info("station %r is at http://%s/", site.site.id, web.address)
        yield RunningStation(daemon, hardware, f"http://{web.address}/")


def _has_simulated_parts(site: SiteFile) -> bool:
    parts = (site.meter, site.pv, site.battery, *(one.meter for one in site.circuits), *site.chargers)
    return any(part is not None and part.simulated for part in parts)


def _for_simulation(site: SiteFile) -> SiteFile:
    """The site file for `--simulate`: its own ledger, no back office, and free vend if no tag is listed."""
    return site.model_copy(
        update={
            "site": site.site.model_copy(update={"data_dir": site.site.data_dir / "simulated"}),
            "ocpp": site.ocpp.model_copy(update={"free_vend": site.ocpp.free_vend or not site.ocpp.tags}),
            "backoffice": None,
        }
    )


def _couple(daemon: StationDaemon, hardware: "Hardware") -> None:
    def state_needs(charger: str, connector: int, energy_kwh: float, departure: float) -> None:
        with contextlib.suppress(KeyError):  # the car has left again
            daemon.station.state_needs(Outlet(charger, connector), energy_kwh, departure)

    # Simulated drivers must not take the connectors of real chargers.
    if daemon.response.recruiter and all(charger.simulated for charger in daemon.site.chargers):
        from stationd.station.neighbours import invite_neighbours

        invite_neighbours(
            daemon.response.recruiter, hardware.live.touch, daemon.clock.now, daemon.reservations.wake
        )
    hardware.on_statement = state_needs
    daemon.observers.append(hardware.mirror)
    daemon.services["the simulator"] = hardware.run
