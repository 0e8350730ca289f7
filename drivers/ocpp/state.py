"""What we know about one listed charger. It outlives connections."""

import asyncio
import logging
import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from drivers.charger import ChargerHost, Deviation, Memory, Outlet, Status, Stop
from drivers.clock import Clock
from drivers.ocpp.frames import Call, Error, Result
from drivers.ocpp.settings import ChargerLink, OcppSettings, ProfileKind, Unit, Version
from drivers.ocpp.timekeeping import Anchor, ChargerClock

log = logging.getLogger(__name__)

BASIC_MEASURANDS = ["Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"]


class Relay(Protocol):
    """Passes one charger's calls on to a back office."""

    def speaks(self, version: Version | None) -> None:
        """Note the OCPP version of the charger's connection. None means that it has disconnected."""

    def relay(self, call: Call, local: Result | Error) -> Result | Error | asyncio.Future[Result | Error]:
        """The reply to send, given ours. The host has already heard of the call. Any wait is bounded."""


class Identity(NamedTuple):
    vendor: str = ""
    model: str = ""
    firmware: str = ""


class Capabilities(NamedTuple):
    """What the charger says about itself. Empty and None are unknown."""

    units: tuple[Unit, ...] = ()
    max_periods: int | None = None
    max_stack_level: int | None = None
    discharge: bool | None = None


@dataclass(slots=True)
class Transaction:
    connector: int | None = None
    #: Where its relative schedules count from.
    began: Anchor | None = None
    # The rest is for OCPP 2.x, where each event says only what has changed.
    tag: str | None = field(default=None, repr=False)
    #: The timestamp of its Started event, if we saw that.
    stamp: str | None = None
    #: Its Started event, while it waits for an EVSE.
    unplaced: dict[str, object] | None = field(default=None, repr=False)
    heard_at: float = 0.0  # of its Started event
    status: Status | None = None
    newest: tuple[int, float] = (-1, 0.0)  # seqNo and stamped time
    seen: deque[tuple[int, str]] = field(default_factory=lambda: deque(maxlen=32))
    stop: Stop | None = None
    before_boot: bool = False


class ChargerState:
    def __init__(
        self,
        link: ChargerLink,
        settings: OcppSettings,
        host: ChargerHost,
        clock: Clock,
        memory: Memory | None = None,
    ) -> None:
        self.link = link
        self.settings = settings
        self.host = host
        self.clock = clock
        # Timestamps are cut to seconds, and the network's delay is stretched by a faster clock.
        self.its_clock = ChargerClock(tolerance_s=1.5 + 0.5 * clock.speed)
        self.relay: Relay | None = None
        self.measurands = BASIC_MEASURANDS
        self.identity: Identity | None = None
        self._memory = memory
        learned = memory.get(f"learned:{link.id}", {}) if memory else {}
        units, *others = learned.get("capabilities", Capabilities())
        self.capabilities = Capabilities(tuple(units), *others)
        #: By 2.x transaction, how long after its start the power path closed, if not at once. None: not yet.
        self.lags_s: dict[str, float | None] = learned.get("lags_s", {})
        self._clock_was_doubtful: bool = learned.get("doubtful_clock", False)
        self.booted_at = -math.inf
        self.transactions: dict[str, Transaction] = {}
        self.running: dict[int, str] = {}  # by connector
        #: The keys of leases that wait for the reply to a start.
        self.starting: Counter[str | None] = Counter()
        #: Makes its newest connection look at its queue.
        self.wake: Callable[[], None] = lambda: None
        #: For each connector that may hold a lease, whether that ends on time.
        self.punctual: dict[int, bool] = {}
        #: The connectors whose lease does not rest on its clock.
        self.clock_free: set[int] = set()
        self.refused_kind: ProfileKind | None = None
        #: By the version that it agreed to, the one that it then spoke.
        self.speaks: dict[Version, Version] = {}
        self.default_per_connector = False
        self.foreign_profiles_cleared = False
        #: When connections ended soon after set-up, in real seconds.
        self.early_drops: deque[float] = deque(maxlen=8)
        self.reported: set[str] = set()
        #: By connector, the timestamp of its newest reading.
        self._newest_reading: dict[int, float] = {}

    def outlet(self, connector: int) -> Outlet:
        return Outlet(self.link.id, connector)

    def transaction(self, name: str) -> Transaction:
        """The record of that transaction, new if need be. The longest unused are forgotten."""
        record = self.transactions.pop(name) if name in self.transactions else Transaction()
        self.transactions[name] = record
        if len(self.transactions) > 8 * self.link.connectors:
            del self.transactions[next(iter(self.transactions))]
        return record

    def is_newest(self, connector: int, stamped: float) -> bool:
        """False for a reading that is older than one already seen, unless the charger's clock went back."""
        newest = self._newest_reading.get(connector, -math.inf)
        if stamped < newest <= self.its_clock.reads(self.clock.now()) + self.its_clock.tolerance_s:
            return False
        self._newest_reading[connector] = stamped
        return True

    def note_lag(self, name: str, lag_s: float | None) -> None:
        running = set(self.running.values())
        self.lags_s = {other: lag for other, lag in self.lags_s.items() if other in running} | {name: lag_s}
        self.remember()

    def remember(self) -> None:
        if self._memory:
            learned = {"capabilities": self.capabilities, "lags_s": self.lags_s}
            self._memory.put(
                f"learned:{self.link.id}", learned | {"doubtful_clock": self._clock_was_doubtful}
            )

    def clock_is_doubtful(self) -> bool:
        """Whether the charger's clock cannot be trusted.

        Until the charger has sent a time, the last answer stands, even one from before a restart.
        """
        its_clock = self.its_clock
        doubtful = its_clock.in_doubt or its_clock.shows_local_time(self.clock.now())
        if (its_clock.in_doubt or its_clock.measured) and doubtful != self._clock_was_doubtful:
            self._clock_was_doubtful = doubtful
            self.remember()
        return self._clock_was_doubtful

    def rebooted(self) -> None:
        self.booted_at = self.clock.mono()
        self.its_clock.rebooted()
        self.refused_kind = None
        self._newest_reading.clear()
        for record in self.transactions.values():
            record.before_boot, record.began = True, None

    def deviate(self, kind: str, detail: str) -> None:
        if kind not in self.reported:
            self.reported.add(kind)
            log.debug("charger %r: %s: %s", self.link.id, kind, detail)
            self.host.notify(Deviation(self.link.id, kind, detail))


def lease_key(connector: int) -> str:
    return f"lease {connector}"
