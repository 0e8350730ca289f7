"""One WebSocket as a channel for calls in both directions."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable

from websockets.asyncio.server import ServerConnection, broadcast
from websockets.exceptions import ConnectionClosed
from websockets.protocol import State

from drivers.ocpp import frames
from drivers.ocpp.frames import Broken, Call, Error, Result
from drivers.ocpp.outbound import Message
from drivers.ocpp.rpc import CallQueue, NoReply, Priority, Reply, Request
from drivers.ocpp.state import ChargerState

log = logging.getLogger(__name__)

MESSAGES_PER_S = 50
BURST_MESSAGES = 200
#: A frame counts as one more message for each of these.
MESSAGE_BYTES = 4096
MAX_UNANSWERED = 3
MAX_UNREAD_BYTES = 1024 * 1024
_INBOX_CALLS = 8


class Socket(ServerConnection):
    """A WebSocket on which any incoming bytes, pings and pongs too, show that the peer is alive."""

    heard_at = 0.0

    def data_received(self, data: bytes) -> None:
        self.heard_at = time.monotonic()
        super().data_received(data)


class Channel:
    def __init__(self, socket: Socket, charger: ChargerState) -> None:
        self.socket = socket
        #: The charger's calls, in order. Replies bypass it, so a handler may wait for one.
        self.inbox: asyncio.Queue[Call] = asyncio.Queue(_INBOX_CALLS)
        #: The error code for a call that cannot be parsed, which the versions spell differently.
        self.format_error = "FormatViolation"
        self._charger = charger
        self._queue = CallQueue(secrets.token_hex(4), charger.settings.call_timeout_s, charger.starting)
        self._timer: asyncio.TimerHandle | None = None
        self._quiet = True
        self._closed = False

    def speak(self) -> None:
        """Start sending our calls.

        They wait for this, as some chargers fail on a call before their boot's reply.
        """
        self._quiet = False
        self.pump()

    def forget_calls(self) -> None:
        self._queue.abandon()

    def send(self, frame: Call | Result | Error) -> None:
        """Write at once, so that the order of frames is the order of these calls."""
        broadcast([self.socket], frames.encode(frame))
        if self.socket.transport.get_write_buffer_size() > MAX_UNREAD_BYTES:
            self.close("it does not read what we send")

    def post(self, request: Request) -> None:
        if self._closed:
            request.done(NoReply.UNSENT)
        else:
            self._queue.submit(request)
            self.pump()

    async def request(self, request: Request) -> Reply:
        future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        request.done = _resolver(future)
        self.post(request)
        try:
            return await future
        finally:
            self._queue.withdraw(request)

    async def call(self, message: Message | None, priority: Priority) -> Reply:
        return NoReply.UNSENT if message is None else await self.request(Request(*message, priority))

    def pump(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self.socket.state is not State.OPEN:
            self._queue.abandon()
        if self._quiet or self._closed:
            return
        now = time.monotonic()
        for call in self._queue.poll(now):
            self.send(call)
        if self._queue.timeouts >= MAX_UNANSWERED:
            self.close(f"{MAX_UNANSWERED} calls in a row went unanswered")
        elif (deadline := self._queue.deadline()) < math.inf:
            self._timer = asyncio.get_running_loop().call_later(deadline - now, self.pump)

    def close(self, cause: str | None = None) -> None:
        """End all calls. With a cause, cut the socket too: a dead peer would not finish a handshake."""
        if cause and not self._closed:
            log.warning("dropping charger %r: %s", self._charger.link.id, cause)
            self.socket.transport.abort()
        self._closed = True
        self._queue.abandon()
        self.pump()

    async def receive(self) -> None:
        """Read until the socket closes. Past the rate limit we read more slowly, and lose nothing."""
        rate = MESSAGES_PER_S * max(1.0, self._charger.clock.speed)
        allowance, counted_at = float(BURST_MESSAGES), time.monotonic()
        while not self._closed:
            try:
                data = await self.socket.recv(decode=False)
            except ConnectionClosed as closed:
                if closed.sent and closed.sent.code == 1009:
                    self._charger.deviate("frame_too_large", f"over {frames.MAX_FRAME_BYTES} bytes")
                return
            if call := self._sort(frames.parse(data)):
                await self.inbox.put(call)
            now = time.monotonic()
            allowance = min(BURST_MESSAGES, allowance + (now - counted_at) * rate)
            allowance, counted_at = allowance - 1 - len(data) // MESSAGE_BYTES, now
            if allowance < 0:
                self._charger.deviate("message_rate", f"slowed to {rate:.0f} messages a second")
                await asyncio.sleep(-allowance / rate)

    def _sort(self, frame: Call | Result | Error | Broken) -> Call | None:
        match frame:
            case Call():
                return frame
            case Error(about_result=True):
                self._charger.deviate("result_refused", f"it answered a result of ours with {frame.code!r}")
            case Result() | Error():
                self._queue.settle(frame.id, frame)
            case Broken():
                self._charger.deviate("broken_frame", frame.cause)
                if frame.id is not None and frame.type == frames.CALL:
                    self.send(Error(frame.id, self.format_error, frame.cause))
                elif frame.id is not None and frame.type in (frames.RESULT, frames.ERROR):
                    self._queue.settle(frame.id, NoReply.UNANSWERED)
        self.pump()
        return None


def _resolver(future: asyncio.Future[Reply]) -> Callable[[Reply], None]:
    return lambda reply: None if future.done() else future.set_result(reply)
