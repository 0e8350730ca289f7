"""What crosses between the controller and chargers, whichever OCPP version they speak."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

Phases = tuple[float, float, float]


class Outlet(NamedTuple):
    """A connector in OCPP 1.6, an EVSE in 2.x. Number 0 is the whole charger."""

    charger: str
    connector: int


class Status(StrEnum):
    UNKNOWN = "unknown"
    AVAILABLE = "available"
    PREPARING = "preparing"
    CHARGING = "charging"
    SUSPENDED_EV = "suspended_ev"
    SUSPENDED_EVSE = "suspended_evse"
    FINISHING = "finishing"
    RESERVED = "reserved"
    UNAVAILABLE = "unavailable"
    FAULTED = "faulted"


class Outcome(StrEnum):
    ACCEPTED = "accepted"
    REJECTED = "rejected"  # refused, or never put on the wire: certainly not in force
    UNANSWERED = "unanswered"  # sent without a usable reply: may be in force


@dataclass(frozen=True, slots=True)
class Connected:
    """The charger is ready for calls.

    This comes after each connection and each boot, so that limits are sent again. It may repeat on one
    connection, when set-up has learned more.
    """

    charger: str
    version: str
    booted: bool = False
    vendor: str = ""
    model: str = ""
    firmware: str = ""
    can_discharge: bool = False
    #: False when the charger cannot be trusted to end a lease on time; it is then budgeted without expiry.
    keeps_time: bool = True
    #: Its limits go out in watts, which it turns into a current by the number of phases.
    takes_watts: bool = False


@dataclass(frozen=True, slots=True)
class Disconnected:
    charger: str


@dataclass(frozen=True, slots=True)
class Refused:
    """A handshake was turned away. `charger` is untrusted text, cut to 64 characters."""

    charger: str
    reason: str


@dataclass(frozen=True, slots=True)
class Deviation:
    """The charger broke the protocol in a way that was worked around. Once per kind and connection."""

    charger: str
    kind: str
    detail: str


@dataclass(frozen=True, slots=True)
class StatusChanged:
    outlet: Outlet
    status: Status
    error: str | None = None


@dataclass(frozen=True, slots=True)
class Measured:
    """One reading; None is unknown. Currents are by the charger's own phases, on its AC side."""

    outlet: Outlet
    transaction: str | None = None
    currents_a: Phases | None = None
    power_kw: float | None = None  # negative while the car discharges
    register_kwh: float | None = None
    export_register_kwh: float | None = None
    soc: float | None = None  # 0 to 1
    context: str = "Sample.Periodic"
    #: False for a replayed or out-of-order reading: it is booked, and does not describe the present.
    live: bool = True


@dataclass(frozen=True, slots=True)
class NeedsReported:
    """What the car itself said, by ISO 15118."""

    outlet: Outlet
    energy_kwh: float | None = None
    departure: float | None = None
    soc: float | None = None
    capacity_kwh: float | None = None
    max_kw: float | None = None
    discharge_kw: float | None = None
    #: Until it is full. A car that can discharge tells this in place of its capacity.
    room_kwh: float | None = None


@dataclass(frozen=True, slots=True)
class Identified:
    """A tag was presented after the transaction had begun (OCPP 2.x)."""

    outlet: Outlet
    transaction: str
    tag: str


@dataclass(frozen=True, slots=True)
class Capped:
    """The back office limits this outlet (0: the whole charger) from now on. None lifts the cap."""

    outlet: Outlet
    current_a: float | None
    power_kw: float | None


Event = (
    Connected
    | Disconnected
    | Refused
    | Deviation
    | StatusChanged
    | Measured
    | NeedsReported
    | Identified
    | Capped
)


@dataclass(frozen=True, slots=True)
class Start:
    outlet: Outlet
    tag: str | None
    register_kwh: float | None
    #: The timestamp exactly as sent, which tells a repeat from a new start.
    stamp: str
    #: That timestamp on our clock, corrected by the charger's offset; None if it is not believable.
    at: float | None
    #: The charger's id in 2.x. None in 1.6, where the host issues it.
    transaction: str | None = None
    reservation: int | None = None


@dataclass(frozen=True, slots=True)
class Stop:
    charger: str
    transaction: str
    register_kwh: float | None
    stamp: str
    at: float | None
    reason: str = ""
    connector: int | None = None


class Step(NamedTuple):
    """A limit that begins `after_s` from now, in both units. Negative is a discharge set-point."""

    after_s: float
    current_a: float
    power_kw: float


@dataclass(frozen=True, slots=True)
class Lease:
    """A limit for one transaction. The first step is at 0 s; the last is the fail-safe and never ends."""

    outlet: Outlet
    transaction: str
    steps: tuple[Step, ...]
    phases: int
    #: A reduction: it goes ahead of every queued call, and does not wait for one in flight.
    urgent: bool = False
    #: How long ago the transaction started, if its start was seen. Relative schedules count from there.
    age_s: float | None = None


class Memory(Protocol):
    """Small JSON values that outlive the process."""

    def get(self, key: str, default: Any = None) -> Any: ...

    def put(self, key: str, value: object) -> None: ...


class ChargerHost(Protocol):
    """The controller, as the OCPP server sees it."""

    def notify(self, event: Event) -> None: ...

    def authorize(self, charger: str, tag: str) -> bool: ...

    async def start(self, start: Start) -> str:
        """Store the start and return its transaction id (decimal digits in 1.6). A repeat gets the same."""

    async def stop(self, stop: Stop) -> None:
        """Store the stop. Repeats and unknown ids are taken too."""


class Chargers(Protocol):
    """The OCPP server, as the controller sees it. No method raises for a charger's fault."""

    async def set_limit(self, lease: Lease) -> Outcome:
        """Replace the outlet's live limit. Leases of one outlet reach the wire in the order given."""

    async def set_default(self, charger: str, failsafe: Step, phases: int) -> Outcome:
        """Store the limit that each connector has when no lease applies."""

    def request_reading(self, outlet: Outlet) -> None:
        """Ask for meter values soon, at the lowest priority."""

    async def remote_start(self, outlet: Outlet, tag: str) -> Outcome: ...

    async def remote_stop(self, outlet: Outlet, transaction: str) -> Outcome: ...

    async def unlock(self, outlet: Outlet) -> Outcome: ...

    async def reset(self, charger: str, hard: bool = False) -> Outcome: ...

    async def set_available(self, outlet: Outlet, available: bool) -> Outcome: ...

    async def reserve(self, outlet: Outlet, reservation: int, tag: str, until: float) -> Outcome: ...

    async def cancel_reservation(self, charger: str, reservation: int) -> Outcome: ...
