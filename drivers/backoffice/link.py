"""One connection to a back office."""

import asyncio
import base64
import contextlib
import logging
import os
import secrets
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from drivers.backoffice.settings import Account
from drivers.ocpp import frames
from drivers.ocpp.frames import Broken, Call, Error, Payload, Result
from drivers.ocpp.settings import Version

log = logging.getLogger(__name__)
# The library logs whole frames and headers, tags and passwords among them.
_library_log = logging.getLogger(f"{__name__}.websockets")
_library_log.setLevel(logging.CRITICAL)

DIAL_S = 10
REPLY_S = 30
#: A list of tags for the charger can be long.
MAX_FRAME_BYTES = 1024 * 1024
_WAITING_COMMANDS = 32
Obey = Callable[[Call, Version], Awaitable[Result | Error]]


class LinkError(Exception):
    """The back office cannot be reached.

    The message holds none of its text, so it is safe to log and show.
    """


class _Direct(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Refuse redirects, since following one would hand the password to another host."""
        return exc


@contextlib.asynccontextmanager
async def dial(
    account: Account, version: Version, obey: Obey, on_close: Callable[[], None]
) -> AsyncIterator["Link"]:
    """Connect to a back office. `obey` answers its calls, one at a time. Raises LinkError."""
    key = account.key()
    login = base64.b64encode(account.id.encode() + b":" + key).decode() if key else None
    try:
        socket = await _Direct(
            account.address,
            ssl=account.tls_context(),
            subprotocols=[Subprotocol(f"ocpp{version}")],
            additional_headers={"Authorization": f"Basic {login}"} if login else None,
            user_agent_header="stationd",
            proxy=None,
            compression=None,
            open_timeout=DIAL_S,
            ping_interval=REPLY_S,  # keeps the way through routers open; a pong is never required
            ping_timeout=None,
            close_timeout=1,
            max_size=MAX_FRAME_BYTES,
            max_queue=4,
            logger=_library_log,
        )
    except (OSError, WebSocketException, ValueError) as error:
        raise LinkError(_cause(error)) from None
    link = Link(socket, version)
    tasks = [asyncio.create_task(link.receive()), asyncio.create_task(link.serve(obey))]
    tasks[0].add_done_callback(lambda _: on_close())
    try:
        if socket.subprotocol is None and version != "1.6":
            raise LinkError(f"it does not speak OCPP {version}")
        yield link
        await socket.close()
    finally:
        socket.transport.abort()
        for task in tasks:
            task.cancel()


def _cause(error: Exception) -> str:
    match error:
        case InvalidStatus():
            hint = {401: ": wrong credentials", 403: ": wrong credentials", 404: ": unknown id or path"}
            return f"it answered HTTP {error.response.status_code}{hint.get(error.response.status_code, '')}"
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted: {error.verify_message}"
        case TimeoutError():
            return f"no connection within {DIAL_S} s"
        case ConnectionError() if error.errno:
            return os.strerror(error.errno)
        case OSError():
            return error.strerror or "the connection failed"
    return "the WebSocket handshake failed"


class Link:
    def __init__(self, socket: ClientConnection, version: Version) -> None:
        self.version = version
        self.closed = False
        self._socket = socket
        self._open: dict[str, asyncio.Future[Result | Error | None]] = {}
        self._commands: asyncio.Queue[Call] = asyncio.Queue(_WAITING_COMMANDS)

    async def call(self, action: str, payload: Payload, message_id: str | None = None) -> Result | Error:
        """Send a call and await its reply, one call at a time.

        Raises LinkError, after which the call may or may not have arrived.
        """
        call = Call(message_id or secrets.token_hex(16), action, payload)
        future: asyncio.Future[Result | Error | None] = asyncio.get_running_loop().create_future()
        self._open[call.id] = future
        try:
            async with asyncio.timeout(REPLY_S):
                if not await self.send(call):
                    return Error(call.id, "FormatViolation")
                reply = None if self.closed else await future
        except TimeoutError:
            raise LinkError(f"no answer within {REPLY_S} s") from None
        finally:
            del self._open[call.id]
        if reply is None:
            raise LinkError("it closed the connection")
        return reply

    async def send(self, frame: Call | Result | Error) -> bool:
        """Send a frame. Returns False if JSON cannot hold it, as when it has a NaN."""
        try:
            text = frames.encode(frame)
        except ValueError:
            return False
        with contextlib.suppress(ConnectionClosed):
            await self._socket.send(text)
        return True

    async def receive(self) -> None:
        try:
            with contextlib.suppress(ConnectionClosed):
                while True:
                    await self._sort(frames.parse(await self._socket.recv(decode=False)))
                    await asyncio.sleep(0)  # a flood must not starve the guard
        finally:
            self.closed = True
            for message_id in self._open:
                self._settle(message_id, None)

    async def serve(self, obey: Obey) -> None:
        while True:
            call = await self._commands.get()
            try:
                reply = await obey(call, self.version)
            except Exception:
                log.exception("handling the back office's %r failed", call.action)
                reply = Error(call.id, "InternalError")
            if call.wants_reply and not await self.send(reply):
                await self.send(Error(call.id, "InternalError"))

    async def _sort(self, frame: Call | Result | Error | Broken) -> None:
        match frame:
            case Call() if self._commands.full():
                await self.send(Error(frame.id, "GenericError", "too many calls at once"))
            case Call():
                self._commands.put_nowait(frame)
            case Result() | Error(about_result=False):
                self._settle(frame.id, frame)
            case Broken(id=str() as message_id, type=frames.CALL):
                code = "FormationViolation" if self.version == "1.6" else "FormatViolation"
                await self.send(Error(message_id, code, frame.cause))
            case Broken(id=str() as message_id):
                self._settle(message_id, Error(message_id, "GenericError"))

    def _settle(self, message_id: str, reply: Result | Error | None) -> None:
        if (future := self._open.get(message_id)) and not future.done():
            future.set_result(reply)
