"""The central system: the listening socket, and the controller's way to each charger."""

import asyncio
import logging
import resource
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any, cast

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from drivers.charger import ChargerHost, Lease, Memory, Outcome, Outlet, Refused, Step
from drivers.clock import Clock
from drivers.errors import InputError
from drivers.ocpp import access, lenient
from drivers.ocpp.channel import Socket
from drivers.ocpp.connection import Connection
from drivers.ocpp.frames import MAX_FRAME_BYTES, Payload
from drivers.ocpp.outbound import Message, Outbound, outcome
from drivers.ocpp.rpc import NoReply, Priority, Reply
from drivers.ocpp.settings import ChargerLink, OcppSettings
from drivers.ocpp.state import ChargerState, Relay

log = logging.getLogger(__name__)
# The library logs whole frames and headers, tags and passwords among them, and a traceback per port scan.
_library_log = logging.getLogger(f"{__name__}.websockets")
_library_log.setLevel(logging.CRITICAL)

#: Sockets beyond two for each listed charger.
SPARE_SOCKETS = 256
HANDSHAKE_S = 10


class CentralSystem:
    def __init__(
        self,
        settings: OcppSettings,
        chargers: Sequence[ChargerLink],
        host: ChargerHost,
        clock: Clock,
        memory: Memory | None = None,
    ) -> None:
        self.port = settings.listen.port
        self.connections: dict[str, Connection] = {}
        self._settings = settings
        self._host = host
        self._chargers = {link.id: ChargerState(link, settings, host, clock, memory) for link in chargers}
        self._nameless = next((link.id for link in chargers if link.no_id_in_url), "")
        self._max_sockets = 2 * len(chargers) + SPARE_SOCKETS
        self._sockets: set[Socket] = set()
        self._server: Server | None = None

    async def start(self) -> None:
        listen, tls = self._settings.listen, access.tls_context(self._settings)
        _allow_open_files(self._max_sockets + 256)
        try:
            self._server = await serve(
                self._serve,
                *listen,
                ssl=tls,
                create_connection=_counted(self._sockets, self._max_sockets),
                process_request=self._screen,
                select_subprotocol=self._subprotocol,
                compression=None,
                server_header=None,
                open_timeout=HANDSHAKE_S,
                ping_interval=None,
                close_timeout=1,
                max_size=MAX_FRAME_BYTES,
                max_queue=4,
                logger=_library_log,
                backlog=self._max_sockets,
            )
        except OSError as error:
            raise InputError(f"ocpp.listen: cannot listen on {listen}: {error.strerror}") from None
        self.port = next(iter(self._server.sockets)).getsockname()[1]

    async def close(self) -> None:
        if self._server is None:
            return
        self._server.close()
        closed = asyncio.ensure_future(self._server.wait_closed())
        await asyncio.wait([closed], timeout=1)
        for socket in list(self._sockets):
            socket.transport.abort()
        await closed

    def _named_in(self, request: Request | None) -> str:
        return access.charger_id(request.path if request else "") or self._nameless

    def _screen(self, socket: ServerConnection, request: Request) -> Response | None:
        name, headers = self._named_in(request), request.headers
        charger, certificate = self._chargers.get(name), socket.transport.get_extra_info("peercert")
        if charger is None:
            return self._refuse(socket, name, HTTPStatus.NOT_FOUND, "not listed")
        if cause := access.refusal(
            self._settings, charger.link, headers.get_all("Authorization"), certificate
        ):
            return self._refuse(socket, name, HTTPStatus.UNAUTHORIZED, cause)
        if "upgrade" not in ",".join(headers.get_all("Connection")).lower():
            return self._refuse(socket, name, HTTPStatus.UPGRADE_REQUIRED, "no `Connection: Upgrade` header")
        if access.agree(charger.link, _offered(request)) is None:
            return self._refuse(
                socket, name, HTTPStatus.BAD_REQUEST, "offers none of OCPP 1.6, 2.0.1 and 2.1"
            )
        return None

    def _refuse(self, socket: ServerConnection, name: str, status: HTTPStatus, cause: str) -> Response:
        log.debug("refused charger %r: %s", name[:64], cause)
        self._host.notify(Refused(lenient.text(name, 64), cause))
        response = socket.respond(status, f"{status.phrase}\n")
        if status is HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="OCPP"'
        return response

    def _subprotocol(self, socket: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
        agreed = access.agree(self._chargers[self._named_in(socket.request)].link, offered)
        return Subprotocol(agreed[1]) if agreed and agreed[1] else None

    async def _serve(self, socket: ServerConnection) -> None:
        name = self._named_in(socket.request)
        charger = self._chargers[name]
        version, _ = access.agree(charger.link, [socket.subprotocol] if socket.subprotocol else []) or (
            "1.6",
            None,
        )
        try:
            if old := self.connections.get(name):
                old.end("it has connected again")
            charger.reported.clear()
            connection = self.connections[name] = Connection(cast(Socket, socket), charger, version)
            if (socket.subprotocol or "").lower() != f"ocpp{version}":
                charger.deviate("subprotocol", f"it did not offer OCPP {version}, which is used all the same")
            await connection.run()
        except Exception:
            log.exception("charger %r: its connection failed", name)
        finally:
            if (newest := self.connections.get(name)) and newest.channel.socket is socket:
                del self.connections[name]

    async def call(self, charger: str, action: str, payload: Payload) -> Reply:
        """Send any call as it is, ahead of set-up. However long it takes, it does not hold up a limit."""
        connection = self.connections.get(charger)
        message = Message(action, payload)
        return await connection.channel.call(message, Priority.RELAYED) if connection else NoReply.UNSENT

    def attach(self, charger: str, relay: Relay) -> None:
        """Give a charger its relay to a back office. Call it before `start`."""
        self._chargers[charger].relay = relay

    def measurands(self, charger: str) -> list[str]:
        """The measurands that set-up has chosen for the charger's readings."""
        return self._chargers[charger].measurands

    async def _send(self, charger: str, build: Callable[[Outbound], Message | None]) -> Reply:
        if connection := self.connections.get(charger):
            return await connection.channel.call(build(connection.outbound), Priority.COMMAND)
        return NoReply.UNSENT

    async def set_limit(self, lease: Lease) -> Outcome:
        connection = self.connections.get(lease.outlet.charger)
        return await connection.limiter.set_limit(lease) if connection else Outcome.REJECTED

    async def set_default(self, charger: str, failsafe: Step, phases: int) -> Outcome:
        connection = self.connections.get(charger)
        return await connection.limiter.set_default(failsafe, phases) if connection else Outcome.REJECTED

    def request_reading(self, outlet: Outlet) -> None:
        if connection := self.connections.get(outlet.charger):
            connection.request_reading(outlet.connector)

    async def remote_start(self, outlet: Outlet, tag: str) -> Outcome:
        return outcome(await self._send(outlet.charger, lambda say: say.remote_start(outlet.connector, tag)))

    async def remote_stop(self, outlet: Outlet, transaction: str) -> Outcome:
        return outcome(await self._send(outlet.charger, lambda say: say.remote_stop(transaction)))

    async def unlock(self, outlet: Outlet) -> Outcome:
        return outcome(await self._send(outlet.charger, lambda say: say.unlock(outlet.connector)))

    async def reset(self, charger: str, hard: bool = False) -> Outcome:
        return outcome(await self._send(charger, lambda say: say.reset(hard)))

    async def set_available(self, outlet: Outlet, available: bool) -> Outcome:
        name, connector = outlet
        return outcome(await self._send(name, lambda say: say.set_available(connector, available)))

    async def reserve(self, outlet: Outlet, reservation: int, tag: str, until: float) -> Outcome:
        name, connector = outlet
        if charger := self._chargers.get(name):
            now = charger.clock.now()
            until += charger.its_clock.reads(now) - now.utc
        return outcome(
            await self._send(name, lambda say: say.reserve(connector, reservation, tag, round(until)))
        )

    async def cancel_reservation(self, charger: str, reservation: int) -> Outcome:
        return outcome(await self._send(charger, lambda say: say.cancel_reservation(reservation)))


def _offered(request: Request) -> list[str]:
    return ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).replace(",", " ").split()


def _counted(sockets: set[Socket], most: int) -> type[Socket]:
    class Counted(Socket):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            if len(sockets) < most:
                sockets.add(self)
            else:
                transport.abort()

        def connection_lost(self, exc: Exception | None) -> None:
            sockets.discard(self)
            super().connection_lost(exc)

    return Counted


def _allow_open_files(wanted: int) -> None:
    """Raise the limit on open files. The usual soft limit of 1,024 is too low for a large site."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
