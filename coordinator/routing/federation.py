"""Our drivers at other operators' stations: asking peers, passing calls on, and keeping the accounts."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from coordinator.routing.billing import Entry
from coordinator.routing.bookings import KEPT_S
from coordinator.routing.handover import Quote, choose
from coordinator.routing.reservation import Handover
from coordinator.routing.schemas import OPEN, Account, Ask, NoOffer, Status
from coordinator.routing.service import RoutingService
from coordinator.routing.store import US

M = TypeVar("M", bound=BaseModel)
Action = Literal["status", "accept", "start", "cancel"]
_ROUTES: dict[Action, tuple[str, str]] = {
    "status": ("GET", ""),
    "accept": ("POST", "/accept"),
    "start": ("POST", "/start"),
    "cancel": ("DELETE", ""),
}
#: In real seconds. An accept waits for the peer's station.
_QUOTE_S, _CALL_S, _POLL_S = 5.0, 20.0, 30.0
_MAX_REPLY_BYTES = 64 * 1024
_UNTAKEN_KEPT_S = 3600.0


class PeerError(Exception):
    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(cause)
        self.status = status


class Federation:
    """Hands our drivers to peers.

    The peer that hosts the charge keeps the reservation. We record each finished charge in our own ledger, at
    the agreed share.
    """

    def __init__(self, service: RoutingService, alarm: Callable[[str, str | None], None]) -> None:
        self._service, self._alarm = service, alarm
        self._peers = {peer.id: peer for peer in service.settings.peers}
        self.handovers = {one.id: one for one in service.store.handovers if one.peer in self._peers}

    async def offer(self, ask: Ask, client: str) -> Status | NoOffer:
        """The best of our own offer and the peers'. The others are cancelled."""
        settings = self._service.settings
        own = await self._service.offer(ask, client)
        body = ask.model_dump(mode="json", exclude_none=True)
        body.setdefault("max_wait_min", settings.max_wait_min)
        if isinstance(own, Status):
            body["beat_min"] = max(0.0, own.cost_min or 0)
        theirs = await asyncio.gather(*(self._ask_peer(peer, body) for peer in self._peers))
        offers = [one for one in (own, *theirs) if isinstance(one, Status)]
        if not offers:
            refusals = [one for one in (own, *theirs) if isinstance(one, NoOffer)]
            return min(refusals, key=_nearness)
        quotes = [self._as_quote(one) for one in offers]
        best = offers[choose(quotes, settings.strategy, settings.value_of_time_per_h)]
        if best.operator:
            self.handovers[best.id] = Handover(best.id, client, best.operator, self._service.clock.utc())
        await asyncio.gather(*(self._give_back(one) for one in offers if one is not best))
        return best

    def open_count(self, client: str) -> int:
        taken = (one for one in self.handovers.values() if one.state != "offered")
        return sum(one.client == client and one.state in OPEN for one in taken)

    async def act(self, handover: Handover, action: Action) -> Status:
        """Pass an action on to the peer, and record the state that it returns. Raises PeerError."""
        if action == "accept" and handover.state == "offered":
            # On disk first: if the answer is lost, polling still finds out what became of it.
            handover.state = "pending"
            await self._save(handover)
        method, suffix = _ROUTES[action]
        status = await self._call(handover.peer, method, f"reservations/{handover.id}{suffix}", Status)
        status.id, status.operator, utc = handover.id, handover.peer, self._service.clock.utc()
        if status.alternative and not self._is_known(status.alternative):
            self.handovers[status.alternative] = Handover(
                status.alternative, handover.client, handover.peer, utc
            )
        if status.state not in (handover.state, "offered"):
            handover.state = status.state
            if status.state == "done":
                share = self._peers[handover.peer].share
                entry = Entry.of(handover.id, US, handover.peer, status.delivered_kwh, status.paid, share)
                self._service.bookings.changes.entries[entry] = utc
            await self._save(handover)
        return status

    async def accounts(self) -> list[dict[str, object]]:
        """`balance` is what the peer owes us. `agrees` is None while it cannot be asked."""
        await self.poll()
        accounts: list[dict[str, object]] = []
        for peer in self._peers:
            agrees = theirs = None
            with suppress(PeerError):
                theirs = await self._call(peer, "GET", "ledger", Account)
            ours = await asyncio.to_thread(self._service.store.account, peer)
            if theirs:
                agrees = (ours.sent, ours.hosted) == (theirs.hosted, theirs.sent)
            balance = (ours.sent.share - ours.hosted.share) / 1e6
            counts = {"sent": ours.sent.sessions, "hosted": ours.hosted.sessions}
            accounts.append({"peer": peer, **counts, "balance": balance, "agrees": agrees})
        return accounts

    async def poll(self) -> None:
        """Learn how the open handovers stand, and forget the old ones."""
        utc, silent = self._service.clock.utc(), set()
        for handover in list(self.handovers.values()):
            taken = handover.state != "offered"
            if taken and handover.state in OPEN and handover.peer not in silent:
                try:
                    await self.act(handover, "status")
                except PeerError as error:
                    if error.status == 404:
                        handover.state = "failed"
                        await self._save(handover)
                    else:
                        silent.add(handover.peer)
            elif handover.state not in OPEN[1:] and utc > handover.made_at + (
                2 * KEPT_S if taken else _UNTAKEN_KEPT_S
            ):
                self.handovers.pop(handover.id, None)
                self._service.bookings.changes.reservations[handover.id] = None

    async def run(self) -> None:
        while True:
            await self.poll()
            await asyncio.sleep(_POLL_S)

    def _is_known(self, name: str) -> bool:
        """A peer chooses its own ids, and must not take over one of ours or another peer's."""
        return name in self.handovers or name in self._service.bookings.reservations

    def _as_quote(self, offer: Status) -> Quote:
        share = self._peers[offer.operator].share if offer.operator else 1
        return Quote((offer.cost_min or 0) * 60, offer.price, share)

    async def _save(self, handover: Handover) -> None:
        self._service.bookings.changes.reservations[handover.id] = handover
        await self._service.flush()

    async def _ask_peer(self, peer: str, body: object) -> Status | NoOffer | None:
        with suppress(PeerError):
            code, reply = await self._send(peer, "POST", "offers", _QUOTE_S, body)
            if code == 409:
                return self._parse(peer, reply, NoOffer)
            offer = self._parse(peer, reply, Status)
            offer.operator = peer
            if offer.currency != self._service.settings.currency:
                await self._give_back(offer)
                raise self._failed(peer, "its prices are in another currency")
            if offer.cost_min is not None and not self._is_known(offer.id):
                return offer
        return None

    async def _give_back(self, offer: Status) -> None:
        """Cancel an offer that was not chosen. If that fails, the offer expires by itself."""
        if offer.operator is None:
            await self._service.cancel(self._service.bookings.reservations[offer.id])
        else:
            with suppress(PeerError):
                await self._send(offer.operator, "DELETE", f"reservations/{offer.id}", _QUOTE_S)

    async def _call(self, peer: str, method: str, path: str, model: type[M]) -> M:
        return self._parse(peer, (await self._send(peer, method, path, _CALL_S))[1], model)

    async def _send(
        self, peer: str, method: str, path: str, timeout_s: float, body: object = None
    ) -> tuple[int, bytes]:
        settings, reply = self._peers[peer], b""
        request = self._service.http.stream(
            method,
            f"{settings.url.rstrip('/')}/api/federation/{path}",
            content=None if body is None else json.dumps(body),
            headers={
                "Authorization": f"Bearer {settings.token.get_secret_value()}",
                "Content-Type": "application/json",
                "Accept-Encoding": "identity",
            },
            timeout=timeout_s,
        )
        try:
            async with asyncio.timeout(timeout_s), request as response:
                async for chunk in response.aiter_raw():  # httpx would unpack without a limit
                    if len(reply := reply + chunk) > _MAX_REPLY_BYTES:
                        raise self._failed(peer, f"its answer is larger than {_MAX_REPLY_BYTES} bytes")
        except (httpx.HTTPError, TimeoutError, UnicodeError) as error:
            raise self._failed(peer, f"no answer ({type(error).__name__})") from None
        if response.status_code == 404 and path.startswith("reservations/"):
            raise PeerError("the other operator no longer knows this reservation", 404)
        if response.status_code not in (200, 201, 409):
            raise self._failed(peer, f"it answered with status {response.status_code}")
        self._alarm(f"routing:peer:{peer}", None)
        return response.status_code, reply

    def _parse(self, peer: str, reply: bytes, model: type[M]) -> M:
        try:
            return model.model_validate_json(reply)
        except ValidationError:
            raise self._failed(peer, "its answer cannot be read") from None

    def _failed(self, peer: str, cause: str) -> PeerError:
        self._alarm(f"routing:peer:{peer}", f"peer {peer}: {cause}")
        return PeerError(f"the other operator cannot be reached: {cause}")


def _nearness(refusal: NoOffer) -> tuple[bool, bool, float]:
    """Sort key for refusals: one that offers a bay after a wait beats one whose station is out of range."""
    other = refusal.alternative
    if other is None:
        return True, True, 0.0
    return False, other.wait_min is None, other.distance_km if other.wait_min is None else other.wait_min
