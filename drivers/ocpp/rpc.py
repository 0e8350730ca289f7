"""Which of our calls goes on the wire when. No I/O: the time comes in as an argument."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from itertools import count

from drivers.ocpp.frames import Call, Error, Payload, Result

MAX_QUEUED = 256
#: OCPP allows one call at a time until it times out. For others' sake, a background call does so this soon.
BACKGROUND_PATIENCE_S = 0.5


class Priority(IntEnum):
    URGENT = 0
    LIMIT = 1
    COMMAND = 2
    RELAYED = 3
    SETUP = 4
    READING = 5

    @property
    def background(self) -> bool:
        return self >= Priority.RELAYED


class NoReply(Enum):
    UNSENT = auto()
    UNANSWERED = auto()


Reply = Result | Error | NoReply


@dataclass(eq=False, slots=True)
class Request:
    action: str
    payload: Payload = field(repr=False)
    priority: Priority
    #: Replaces a queued request with the same key, so that an older one can never follow a newer one.
    key: str | None = None
    #: Called exactly once.
    done: Callable[[Reply], None] = lambda _: None
    sent_at: float = math.inf
    #: It was sent while another call was open, which a charger may refuse for that reason alone.
    overlapped: bool = False


class CallQueue:
    def __init__(self, prefix: str, timeout_s: float, held: Container[str | None] = ()) -> None:
        """Requests whose key is in `held` stay queued for as long as it is."""
        self._ids = (f"{prefix}-{n}" for n in count(1))
        self._timeout_s = timeout_s
        self._held = held
        self._queued: list[Request] = []
        self._open: dict[str, Request] = {}
        #: Limits and commands that timed out since the last reply of any kind.
        self.timeouts = 0

    def submit(self, request: Request) -> None:
        if request.key is not None:
            for old in [old for old in self._queued if old.key == request.key]:
                request.priority = min(request.priority, old.priority)
                self._drop(old)
        self._queued.append(request)
        self._queued.sort(key=lambda queued: queued.priority)
        if len(self._queued) > MAX_QUEUED:
            self._drop(self._queued[-1])

    def withdraw(self, request: Request) -> None:
        if request in self._queued:
            self._drop(request)

    def poll(self, now: float) -> list[Call]:
        """Time out what is overdue, and return the calls to send now, in order."""
        for message_id, request in list(self._open.items()):
            if now >= request.sent_at + self._timeout_s:
                del self._open[message_id]
                self.timeouts += not request.priority.background
                request.done(NoReply.UNANSWERED)
        calls = []
        while (head := self._head()) and self._free_at(head) <= now:
            self._queued.remove(head)
            head.sent_at, head.overlapped = now, bool(self._open)
            calls.append(Call(next(self._ids), head.action, head.payload))
            self._open[calls[-1].id] = head
        return calls

    def deadline(self) -> float:
        """When `poll` has work again, if nothing else happens."""
        times = [request.sent_at + self._timeout_s for request in self._open.values()]
        if head := self._head():
            times.append(self._free_at(head))
        return min(times, default=math.inf)

    def settle(self, message_id: str, reply: Reply) -> None:
        self.timeouts = 0
        if request := self._open.pop(message_id, None):
            request.done(reply)

    def abandon(self) -> None:
        """End every request: the charger has gone or rebooted."""
        while self._queued:
            self._drop(self._queued[0])
        for message_id in list(self._open):
            self.settle(message_id, NoReply.UNANSWERED)

    def _drop(self, request: Request) -> None:
        self._queued.remove(request)
        request.done(NoReply.UNSENT)

    def _head(self) -> Request | None:
        return next((request for request in self._queued if request.key not in self._held), None)

    def _free_at(self, request: Request) -> float:
        if request.priority is Priority.URGENT:
            return -math.inf
        impatient = min(self._timeout_s, math.inf if request.priority.background else BACKGROUND_PATIENCE_S)
        return max(
            (
                other.sent_at + (impatient if other.priority.background else self._timeout_s)
                for other in self._open.values()
            ),
            default=-math.inf,
        )
