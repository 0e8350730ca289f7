"""One connector: the car on it, its transaction, and the current that flows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple, Protocol

from drivers.charger import Outlet, Status
from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.delay import Delay
from sim_hardware.equipment.profiles import Profile, ProfileStore, Purpose
from sim_hardware.equipment.surroundings import Surroundings
from sim_hardware.site.faults import Quirk
from sim_hardware.site.plant import ChargerSpec

FALLS_ASLEEP_S = 120


class Offer(NamedTuple):
    """Current on each of the charger's first `phases` phases, on its grid side. Negative discharges."""

    current_a: float
    phases: int


NOTHING = Offer(0.0, 0)


@dataclass(slots=True, eq=False)
class Session:
    """What really happened in one transaction. Energy is measured at the outlet."""

    outlet: Outlet
    car: Car
    tag: str = field(repr=False)
    started: float
    start_register_kwh: float
    wanted_kwh: float
    reservation: int | None = None
    #: Set by the OCPP client, or whatever stands in for it, once the id is known.
    transaction: str | None = None
    ended: float | None = None
    reason: str = ""
    energy_kwh: float = 0
    discharged_kwh: float = 0


@dataclass(slots=True)
class Reservation:
    id: int
    tag: str = field(repr=False)
    expires: float
    #: When the car comes; never, for a no-show.
    arrives: float = math.inf


class Change(StrEnum):
    PLUGGED = auto()
    STARTED = auto()
    STATUS = auto()
    STOPPED = auto()
    EXPIRED = auto()


class Event(NamedTuple):
    """A change at a connector. The world's listener gets it at once, so `World.now` is its time."""

    change: Change
    connector: Connector
    session: Session | None = None
    reservation: Reservation | None = None


class Visitors(Protocol):
    """Where the cars come from that have a reservation."""

    def for_reservation(self, tag: str, expires: float) -> float:
        """When the holder of a new reservation will arrive; never, for a no-show."""

    def car(self, connector: Connector, tag: str | None = None) -> Car: ...


class CarPark(Surroundings, Protocol):
    """What a connector needs from the world."""

    auto_start: bool

    @property
    def arrivals(self) -> Visitors: ...

    def tell(self, event: Event) -> None: ...


class Housing(Protocol):
    """What a connector needs from the charger that it is part of."""

    id: str
    spec: ChargerSpec
    quirks: set[Quirk]
    profiles: ProfileStore
    is_dc: bool
    phases: int
    rated_a: float
    kw_per_a: float

    def offer(self, connector: Connector, now: float) -> tuple[Offer, float]: ...

    def clear_profiles(self, profiles: list[Profile]) -> None: ...

    def reconsider(self) -> None: ...


class Connector:
    def __init__(self, charger: Housing, number: int, world: CarPark) -> None:
        self.charger, self.number, self.world = charger, number, world
        self.outlet = Outlet(charger.id, number)
        self.car: Car | None = None
        self.session: Session | None = None
        self.reservation: Reservation | None = None
        self.status = Status.AVAILABLE
        self.operative = True
        #: The transaction of the car that is plugged in has ended.
        self.finished = False
        #: With `resumes_at_full`: the latest limit came after a pause, so the rating is offered instead.
        self.overlooks_limit = False
        self.paused_since = math.inf
        self.draw = NOTHING
        self.power_kw = 0.0  # at the outlet
        self.register_kwh = self.export_register_kwh = 0.0
        self.due = math.inf
        self._asleep = False
        self._signal = Delay(NOTHING)

    @property
    def offered(self) -> Offer:
        return self._signal.ordered

    @property
    def currents_a(self) -> tuple[float, float, float]:
        """By the charger's own phases, on its grid side."""
        current_a, phases = self.draw
        return current_a, current_a if phases > 1 else 0.0, current_a if phases > 2 else 0.0

    def takes(self, tag: str | None) -> bool:
        """Whether the holder of `tag` may begin here."""
        in_order = self.operative and Quirk.FAULTED not in self.charger.quirks
        return in_order and not self.session and (self.reservation is None or self.reservation.tag == tag)

    def plug(self, car: Car) -> None:
        if self.car or not self.takes(car.tag):
            raise ValueError(f"connector {self.number} of {self.charger.id!r} is not free")
        self.car, self.finished = car, False
        self.world.settle(self)
        self.world.tell(Event(Change.PLUGGED, self))
        if self.world.auto_start:
            self.start()

    def unplug(self) -> None:
        self.stop("EVDisconnected")
        self.car, self.finished = None, False
        self.world.settle(self)

    def start(self, tag: str | None = None) -> bool:
        """Begin a transaction with the plugged-in car, if that is possible now."""
        stuck = self.finished and Quirk.STUCK_FINISHING in self.charger.quirks
        if self.car is None or stuck or not self.takes(tag or self.car.tag):
            return False
        tag = tag or self.car.tag
        held = self.reservation.id if self.reservation else None
        session = Session(
            self.outlet, self.car, tag, self.world.now, self.register_kwh, self.car.wanted_kwh, held
        )
        self.session, self.reservation, self.finished = session, None, False
        self.world.tell(Event(Change.STARTED, self, session))
        if (
            Quirk.ZERO_ENDS_SESSION in self.charger.quirks
            and self.charger.offer(self, self.world.now)[0] == NOTHING
        ):
            self.stop("Other")
        self.charger.reconsider()
        return True

    def stop(self, reason: str) -> None:
        """The contactor opens at once, and the transaction's profiles go."""
        session, self.session = self.session, None
        if session is None:
            return
        session.ended, session.reason = self.world.now, reason
        self.finished, self._asleep, self.overlooks_limit, self.paused_since = True, False, False, math.inf
        self._signal, self.draw, self.power_kw = Delay(NOTHING), NOTHING, 0.0
        self.world.tell(Event(Change.STOPPED, self, session))
        held = self.charger.profiles.held
        self.charger.clear_profiles(
            [one for one in held if one.purpose == Purpose.TRANSACTION and one.connector == self.number]
        )

    def reserve(self, reservation: int, tag: str, expires: float) -> None:
        self.reservation = Reservation(
            reservation, tag, expires, self.world.arrivals.for_reservation(tag, expires)
        )
        self.world.settle(self)

    def release(self) -> None:
        self.reservation = None
        self.world.settle(self)

    def set_operative(self, operative: bool) -> None:
        """A running transaction goes on to its end."""
        self.operative = operative
        self.world.settle(self)

    def flow(self, hours: float) -> None:
        if self.session and self.power_kw:
            energy_kwh = self.power_kw * hours
            self.session.car.soc += energy_kwh / self.session.car.capacity_kwh
            if energy_kwh > 0:
                self.register_kwh += energy_kwh
                self.session.energy_kwh += energy_kwh
            else:
                self.export_register_kwh -= energy_kwh
                self.session.discharged_kwh -= energy_kwh

    def refresh(self, now: float) -> None:
        if self.car and self.car.departure <= now:
            self.unplug()
        if self.reservation:
            self._follow_reservation(self.reservation, now)
        self.due = self.car.departure if self.car else math.inf
        if self.reservation:
            self.due = min(self.due, self.reservation.expires, self.reservation.arrives)
        if self.session:
            self.due = min(self.due, self._charge(self.session.car, now))
        if (status := self._status()) != self.status:
            self.status = status
            self.world.tell(Event(Change.STATUS, self, self.session))

    def _follow_reservation(self, reservation: Reservation, now: float) -> None:
        if reservation.expires <= now:
            self.reservation = None
            self.world.tell(Event(Change.EXPIRED, self, reservation=reservation))
        elif reservation.arrives <= now:
            reservation.arrives = math.inf
            if not self.car and self.takes(reservation.tag):
                self.plug(self.world.arrivals.car(self, tag=reservation.tag))

    def _charge(self, car: Car, now: float) -> float:
        """Set what flows, and return when that next changes."""
        offer, until = self.charger.offer(self, now)
        if offer == NOTHING:
            self.paused_since = min(self.paused_since, now)
        else:
            slept = now - self.paused_since >= FALLS_ASLEEP_S
            self._asleep |= slept and Quirk.CAR_FALLS_ASLEEP in self.charger.quirks
            self.paused_since = math.inf
        self._signal.order(offer, now + car.reaction_s)
        signal_a, phases = self._signal.at(now)
        phases = phases if self.charger.is_dc else min(phases, car.phases)
        # An on-board charger has one equal stage per phase, so fewer phases take less.
        share = 1 if self.charger.is_dc else phases / car.phases
        kw_per_a = self.charger.kw_per_a * phases
        if signal_a >= 0:
            most_kw, to_soc = car.intake()
            self.power_kw = min(signal_a * kw_per_a, most_kw, car.max_kw * share)
        else:
            to_soc = car.floor_soc
            self.power_kw = max(signal_a * kw_per_a, -car.output_kw() * share)
            kw_per_a /= self.charger.spec.efficiency**2  # the losses are now on the way to the grid
        if self._asleep or not self.power_kw:
            self.power_kw, self.draw = 0.0, NOTHING
            return min(until, self._signal.due)
        self.draw = Offer(self.power_kw / kw_per_a, phases)
        lasts_s = (to_soc - car.soc) * car.capacity_kwh / self.power_kw * 3600
        return min(until, self._signal.due, now + max(lasts_s, 1e-5))

    def _status(self) -> Status:
        if self.session:
            if self.power_kw:
                return Status.CHARGING
            return Status.SUSPENDED_EVSE if self.offered == NOTHING else Status.SUSPENDED_EV
        if Quirk.FAULTED in self.charger.quirks:
            return Status.FAULTED
        if not self.operative:
            return Status.UNAVAILABLE
        if self.car:
            return Status.FINISHING if self.finished else Status.PREPARING
        return Status.RESERVED if self.reservation else Status.AVAILABLE
