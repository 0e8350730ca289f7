"""The present state, for people and for Prometheus."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel, Field

from controller.chargers.connector import ChargerState
from controller.web.context import Context
from controller.web.views import Status
from drivers.clock import iso
from drivers.web.measures import Group, prometheus
from drivers.web.shared import SharedView, politely


class ChargerView(BaseModel):
    id: str
    online: bool
    simulated: bool
    version: str | None = Field(description="Of OCPP. Null until it has connected")
    vendor: str
    model: str
    firmware: str
    failsafe_a: float
    deviations: dict[str, str] = Field(description="Breaches of the protocol that are worked around, by kind")


class RefusedCharger(BaseModel):
    id: str
    reason: str
    time: str


class Chargers(BaseModel):
    chargers: list[ChargerView]
    refused: list[RefusedCharger] = Field(description="Turned away at the handshake, newest first")


def _charger(charger: ChargerState) -> ChargerView:
    link = charger.link
    return ChargerView(
        id=charger.settings.id,
        online=charger.online,
        simulated=charger.settings.simulated,
        version=link.version if link else None,
        vendor=link.vendor if link else "",
        model=link.model if link else "",
        firmware=link.firmware if link else "",
        failsafe_a=round(charger.failsafe_a, 1),
        deviations=charger.deviations,
    )


def router(context: Context) -> APIRouter:
    routes, fleet, zone = (
        APIRouter(tags=["State"]),
        context.daemon.station.fleet,
        context.daemon.site.site.zone,
    )

    async def describe_chargers() -> Chargers:
        return Chargers(
            chargers=[_charger(one) async for one in politely(fleet.chargers.values())],
            refused=[
                RefusedCharger(id=name, reason=reason, time=iso(utc, zone))
                for name, (reason, utc) in reversed(fleet.refused.items())
            ],
        )

    shared_chargers = SharedView(describe_chargers)

    @routes.get("/api/status", response_model=Status)
    async def status(request: Request) -> Response:
        """Flows, connectors, circuits, devices and alarms. At most a second old."""
        return await context.status.respond(request)

    @routes.get("/api/chargers", response_model=Chargers)
    async def chargers(request: Request) -> Response:
        """Each charger's make and deviations, and those that were refused."""
        return await shared_chargers.respond(request)

    @routes.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """The measurements of `/api/status` in Prometheus's text format."""
        view = await context.status.get()
        return await prometheus(
            Group("stationd_", [({}, view.flows)]),
            Group("stationd_", [({}, view.health)]),
            Group(
                "stationd_connector_",
                [({"charger": one.charger, "connector": str(one.connector)}, one) for one in view.connectors],
            ),
            Group(
                "stationd_circuit_",
                [
                    ({"kind": circuit.kind, "circuit": circuit.id or "", "phase": one.phase}, one)
                    for circuit in view.circuits
                    for one in circuit.phases
                ],
            ),
            Group("stationd_device_", [({"device": one.name}, one) for one in view.devices]),
            Group("stationd_backoffice_", [({}, view.backoffice)] if view.backoffice else []),
        )

    return routes
