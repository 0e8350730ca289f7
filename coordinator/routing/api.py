"""The REST routes for drivers and fleets, the same ones for peers, and the phone page."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse

from coordinator.routing.federation import Action, Federation, PeerError
from coordinator.routing.schemas import Account, Ask, NoOffer, PeerAsk, Status
from coordinator.routing.service import RoutingService
from coordinator.routing.store import US
from coordinator.routing.views import HORIZON_S
from coordinator.settings.routing import OPERATOR
from drivers.clock import iso
from drivers.web.access import RateLimit, TokenGate

_STATIC = Path(__file__).with_name("static")
#: For each request for an offer, a client may make this many other calls.
_CALLS_PER_REQUEST = 20
_LEDGER_ENTRIES = 1000
_BOOKED = ("held", "reserved", "charging", "done")


class _Handlers:
    """The logic of the routes, shared by clients, peers and the operator."""

    def __init__(self, service: RoutingService, federation: Federation) -> None:
        self._service, self._federation = service, federation
        self._requests = RateLimit(service.settings.requests_per_minute)
        self._calls = RateLimit(service.settings.requests_per_minute * _CALLS_PER_REQUEST)

    def holder(self, tokens: dict[str, str]) -> Callable[..., Awaitable[str]]:
        async def limited(response: Response, name: Annotated[str, Depends(TokenGate(tokens))]) -> str:
            self._calls.check(name)
            response.headers["Cache-Control"] = "no-store"
            return name

        return limited

    async def offer(self, ask: Ask, client: str, response: Response) -> Status | NoOffer:
        service = self._service
        ahead_s = ask.arrive_at.timestamp() - service.clock.utc() if ask.arrive_at else 0
        if not -300 <= ahead_s <= HORIZON_S:
            cause = "is in the past" if ahead_s < 0 else "should be within 7 days"
            raise RequestValidationError(
                [{"loc": ("body", "arrive_at"), "msg": cause, "type": "value_error"}]
            )
        self._requests.check(client)
        if service.open_count(client) + self._federation.open_count(client) >= service.settings.max_open:
            raise HTTPException(429, f"{service.settings.max_open} offers and reservations are open already")
        if isinstance(ask, PeerAsk):  # never passed on, so that no request runs in a circle
            answer = await service.offer(ask, client, math.inf if ask.beat_min is None else ask.beat_min * 60)
        else:
            answer = await self._federation.offer(ask, client)
        response.status_code = 201 if isinstance(answer, Status) else 409
        return answer

    async def act(self, name: str, action: Action, client: str, response: Response) -> Status:
        """Apply an action and return the status. A refused accept or start gives 409 with that status."""
        reservation, handover = (
            self._service.bookings.reservations.get(name),
            self._federation.handovers.get(name),
        )
        if reservation and client in (reservation.client, OPERATOR):
            if action == "accept":
                await self._service.accept(reservation)
            elif action == "cancel":
                await self._service.cancel(reservation)
            elif action == "start" and reservation.state in ("held", "reserved"):
                self._service.start(reservation)
            status = self._service.status(reservation)
        elif handover and client in (handover.client, OPERATOR):
            try:
                status = await self._federation.act(handover, action)
            except PeerError as error:
                raise HTTPException(error.status or 502, str(error)) from None
        else:
            raise HTTPException(404, "there is no such reservation")
        if action in ("accept", "start") and status.state not in _BOOKED:
            response.status_code = 409
        return status


def _reservations(prefix: str, handlers: _Handlers, holder: Callable[..., Awaitable[str]]) -> APIRouter:
    router = APIRouter(prefix=prefix)

    @router.get("/reservations/{name}")
    async def status(name: str, client: Annotated[str, Depends(holder)], response: Response) -> Status:
        return await handlers.act(name, "status", client, response)

    @router.post("/reservations/{name}/{action}")
    async def change(
        name: str,
        action: Literal["accept", "start"],
        client: Annotated[str, Depends(holder)],
        response: Response,
    ) -> Status:
        return await handlers.act(name, action, client, response)

    @router.delete("/reservations/{name}")
    async def cancel(name: str, client: Annotated[str, Depends(holder)], response: Response) -> Status:
        return await handlers.act(name, "cancel", client, response)

    return router


def _for_clients(
    service: RoutingService, federation: Federation, handlers: _Handlers, token: str
) -> APIRouter:
    tokens = {one.id: one.token.get_secret_value() for one in service.settings.clients}
    holder = handlers.holder(tokens | {OPERATOR: token})
    router, bookings = _reservations("/api/routing", handlers, holder), service.bookings

    @router.post("/offers")
    async def offer(
        ask: Ask, client: Annotated[str, Depends(holder)], response: Response
    ) -> Status | NoOffer:
        return await handlers.offer(ask, client, response)

    @router.get("/stations", dependencies=[Depends(holder)])
    async def stations() -> list[dict[str, Any]]:
        return [
            {
                "id": name,
                **bookings.positions[name]._asdict(),
                "bays": len(timetable.bays),
                "free_bays": timetable.occupancy(service.clock.utc())[1],
            }
            for name, timetable in sorted(bookings.pool.stations.items())
        ]

    @router.get("/ledger")
    async def ledger(client: Annotated[str, Depends(holder)]) -> dict[str, Any]:
        if client != OPERATOR:
            raise HTTPException(403, "the ledger needs the operator's token")
        await service.flush()
        peers = await federation.accounts()
        entries = [
            {
                "reservation": one.reservation,
                "ended": iso(ended),
                "home": None if one.home == US else one.home,
                "host": None if one.host == US else one.host,
                "energy_kwh": one.energy_wh / 1000,
                "paid": one.paid / 1e6,
                "share": one.share / 1e6,
            }
            for one, ended in await asyncio.to_thread(service.store.latest, _LEDGER_ENTRIES)
        ]
        return {"currency": service.settings.currency, "peers": peers, "entries": entries}

    return router


def _for_peers(service: RoutingService, handlers: _Handlers) -> APIRouter:
    holder = handlers.holder({one.id: one.token.get_secret_value() for one in service.settings.peers})
    router = _reservations("/api/federation", handlers, holder)

    @router.post("/offers")
    async def offer(
        ask: PeerAsk, peer: Annotated[str, Depends(holder)], response: Response
    ) -> Status | NoOffer:
        return await handlers.offer(ask, peer, response)

    @router.get("/ledger")
    async def account(peer: Annotated[str, Depends(holder)]) -> Account:
        await service.flush()
        return await asyncio.to_thread(service.store.account, peer)

    return router


def routing_router(service: RoutingService, federation: Federation, token: str) -> APIRouter:
    """All routing routes. They check tokens themselves; `token` is the operator's."""
    router, handlers = APIRouter(tags=["Routing"]), _Handlers(service, federation)
    router.include_router(_for_clients(service, federation, handlers, token))
    router.include_router(_for_peers(service, handlers))

    @router.get("/book", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "book.html")

    @router.get("/book.js", include_in_schema=False)
    async def script() -> FileResponse:
        return FileResponse(_STATIC / "book.js", media_type="text/javascript")

    return router
