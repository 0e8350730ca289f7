"""The feeder's present state, for people and for Prometheus."""

from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse

from coordinator.daemon import Coordinator
from coordinator.negotiation.outcome import Outcome
from coordinator.web.views import FeederStatus, Schedule, Schedules
from drivers.clock import iso
from drivers.web.measures import Group, prometheus
from drivers.web.shared import SharedView

_MOST_SCHEDULES = 12


def _schedules(outcome: Outcome) -> Schedules:
    heard = {name: one for name, one in outcome.stations.items() if one.heard}
    spread = {name: np.abs(one.price_per_kwh - outcome.buy_per_kwh).max() for name, one in heard.items()}
    shown = set(sorted(spread, key=lambda name: -spread[name])[:_MOST_SCHEDULES])
    return Schedules(
        edges=outcome.edges.tolist(),
        price_per_kwh=outcome.buy_per_kwh.round(5).tolist(),
        head_kw=outcome.flow.head_kw.round(1).tolist(),
        stations={
            name: Schedule(
                import_kw=one.import_kw.round(2).tolist(), price_per_kwh=one.price_per_kwh.round(5).tolist()
            )
            for name, one in heard.items()
            if name in shown
        },
    )


def router(coordinator: Coordinator) -> APIRouter:
    routes, settings, clock = APIRouter(tags=["State"]), coordinator.settings, coordinator.clock
    urls = {one.id: one.url for one in settings.stations}

    async def describe() -> FeederStatus:
        status: dict[str, Any] = coordinator.status()
        return FeederStatus.model_validate(
            status
            | {
                "time": iso(clock.utc(), settings.feeder.zone),
                "timezone": settings.feeder.timezone,
                "simulated": clock.start_utc is not None,
                "v_min_pu": coordinator.feeder.v_min_pu,
                "v_max_pu": coordinator.feeder.v_max_pu,
                "routing": coordinator.routing is not None,
                "stations": [one | {"url": urls[one["id"]]} for one in status["stations"]],
                "schedules": coordinator.outcome and _schedules(coordinator.outcome),
            }
        )

    shared = SharedView(describe)

    @routes.get("/api/status", response_model=FeederStatus)
    async def status(request: Request) -> Response:
        """Stations, voltages, prices and the last run. At most a second old."""
        return await shared.respond(request)

    @routes.post("/api/runs", status_code=202, response_class=Response)
    async def run_now() -> None:
        """Start a run as soon as the present one, if any, has ended."""
        coordinator.run_now()

    @routes.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """The measurements of `/api/status` in Prometheus's text format."""
        view = await shared.get()
        runs = [view.last_run] if view.last_run else []
        return await prometheus(
            Group("stationd_feeder_", [({}, view)]),
            Group("stationd_feeder_", [({}, run) for run in runs]),
            Group("stationd_feeder_station_", [({"station": one.id}, one) for one in view.stations]),
            Group(
                "stationd_feeder_bus_", [({"bus": str(one.bus)}, one) for run in runs for one in run.buses]
            ),
        )

    return routes
