"""The station's web app."""

from itertools import islice
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException

from controller.daemon import StationDaemon
from drivers.clock import iso
from drivers.web.access import TokenGate
from drivers.web.server import make_app


def build_app(daemon: StationDaemon, token: str) -> FastAPI:
    app, station = make_app("stationd"), daemon.station
    api = APIRouter(dependencies=[Depends(TokenGate({"operator": token}))])

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        if daemon.clock.real_s(daemon.clock.mono() - daemon.last_tick) > 10:
            raise HTTPException(503, "the guard has stopped")
        return {"status": "ok"}

    @api.get("/api/status")
    async def status() -> dict[str, Any]:
        return {
            "site": daemon.site.site.id,
            "flows": station.quarters.flows._asdict(),
            "connectors": [
                {
                    "charger": outlet.charger,
                    "connector": outlet.connector,
                    "status": one.status,
                    "limit_a": one.limit.current_a,
                    "cause": one.limit.reason.cause,
                }
                for outlet, one in station.connectors.items()
            ],
            "alarms": [text for _, text in station.alarms],
        }

    @api.get("/api/sessions")
    async def sessions() -> list[dict[str, Any]]:
        return [
            {
                "charger": one.charger,
                "started": iso(one.started),
                "ended": one.ended and iso(one.ended),
                "energy_kwh": round(one.energy_kwh, 4),
            }
            for one in islice(station.ledger.sessions(), 1000)
            if not one.orphan
        ]

    app.include_router(api)
    return app
