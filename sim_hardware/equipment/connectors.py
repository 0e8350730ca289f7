"""One connector: the car on it, its transaction, and the current that flows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import NamedTuple, Protocol

from drivers.charger import Outlet, Status
from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.contactor import Contactor
from sim_hardware.equipment.offers import NOTHING, ROUNDING_A, Offer
from sim_hardware.equipment.onboard import OnBoard
from sim_hardware.equipment.profiles import Profile, ProfileStore, Purpose
from sim_hardware.equipment.reports import Report, Reporter
from sim_hardware.equipment.surroundings import Surroundings
from sim_hardware.equipment.wiring import Phases
from sim_hardware.site.errors import ChargerErrors
from sim_hardware.site.faults import Quirk
from sim_hardware.site.plant import ChargerSpec

FALLS_ASLEEP_S = 120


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
    #: The charger has lost its power, or has got it back.
    POWER = auto()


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
    errors: ChargerErrors
    powered: bool
    profiles: ProfileStore
    is_dc: bool
    phases: int
    rated_a: float
    kw_per_a: float

    def offer(self, connector: Connector, now: float) -> tuple[Offer, float]: ...

    def set_profile(self, profile: Profile) -> bool: ...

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
        self._reporter = Reporter(
            charger.spec, charger.kw_per_a, f"{world.seed}/{charger.id}/{number}/reports"
        )
        self._contactor = Contactor()
        #: The car's side of the running transaction.
        self._on_board: OnBoard | None = None
        #: With `car_falls_asleep`: the car will take nothing more in this transaction.
        self._asleep = False
        #: The power that flows is for preheating, and does not reach the battery.
        self._heating = False

    @property
    def offered(self) -> Offer:
        """What the charger signals to the car. That is nothing while it starts up or changes phases."""
        return self._on_board.offered if self._on_board else NOTHING

    @property
    def willing_a(self) -> float | None:
        """The least offer at which the car would take current, or None if no offer would make it.

        A car counts as willing if it only needs time to start, or a wake-up. On DC the least offer is 0.
        """
        on_board, now = self._on_board, self.world.now
        if on_board is None or not self.charger.powered or self._asleep or self._paused_too_long(now):
            return None
        wants_power = on_board.car.intake()[0] or on_board.car.heating(now)[0]
        least_a = on_board.least_offer_a
        return least_a if wants_power and least_a <= self.charger.rated_a + ROUNDING_A else None

    @property
    def currents_a(self) -> Phases:
        """By the charger's own phases, on its grid side."""
        current_a, phases = self.draw
        return current_a, current_a if phases > 1 else 0.0, current_a if phases > 2 else 0.0

    def report(self) -> Report:
        """What the connector's own meter says now. Each call may draw a spike or a replay."""
        return self._reporter.report(self.true_report(), self.charger.errors, self.charger.quirks)

    def true_report(self) -> Report:
        """What a good meter would say now. The readings at a transaction's start and end are always these."""
        currents_a = None if self.charger.is_dc else self.currents_a
        return Report(self.world.now, currents_a, self.power_kw, self.register_kwh, self.export_register_kwh)

    def errors_changed(self) -> None:
        self._reporter.set_frozen(self.true_report(), self.charger.errors)

    def power_changed(self) -> None:
        if self._on_board:
            self._on_board.cut_off()
        self.world.tell(Event(Change.POWER, self, self.session))
        if not self.finished:
            self._start_by_itself()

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
        self._start_by_itself()

    def unplug(self) -> None:
        self.stop("EVDisconnected")
        self.car, self.finished = None, False
        self.world.settle(self)

    def start(self, tag: str | None = None, profile: Profile | None = None) -> bool:
        """Begin a transaction with the plugged-in car, if that is possible now.

        A remote start may bring a `profile`, which then holds from the first moment.
        """
        stuck = self.finished and Quirk.STUCK_FINISHING in self.charger.quirks
        if self.car is None or stuck or not self.charger.powered or not self.takes(tag or self.car.tag):
            return False
        tag = tag or self.car.tag
        held = self.reservation.id if self.reservation else None
        session = Session(
            self.outlet, self.car, tag, self.world.now, self.register_kwh, self.car.wanted_kwh, held
        )
        self.session, self.reservation, self.finished = session, None, False
        self._contactor, self._on_board = Contactor(), OnBoard(self.car, self.charger.is_dc, self.world.now)
        self._reporter.forget()
        self.world.tell(Event(Change.STARTED, self, session))
        if profile:
            self.charger.set_profile(replace(profile, connector=self.number))
        self.charger.reconsider()
        return True

    def stop(self, reason: str) -> None:
        """The contactor opens at once, and the transaction's profiles go."""
        session, self.session = self.session, None
        if session is None:
            return
        session.ended, session.reason = self.world.now, reason
        self.finished, self._asleep, self.overlooks_limit, self.paused_since = True, False, False, math.inf
        self._on_board, self.draw, self.power_kw = None, NOTHING, 0.0
        self._reporter.forget()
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
            if not self._heating:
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
        if self.session and self._ends_at_zero(now):
            self.stop("Other")
        self.due = self.car.departure if self.car else math.inf
        if self.reservation:
            self.due = min(self.due, self.reservation.expires, self.reservation.arrives)
        if self._on_board:
            self.due = min(self.due, self._charge(self._on_board, now))
        if (status := self._status()) != self.status:
            self.status = status
            self.world.tell(Event(Change.STATUS, self, self.session))

    def _start_by_itself(self) -> None:
        if self.world.auto_start and Quirk.NO_AUTO_START not in self.charger.quirks:
            self.start()

    def _ends_at_zero(self, now: float) -> bool:
        charger = self.charger
        return (
            Quirk.ZERO_ENDS_SESSION in charger.quirks
            and charger.powered
            and charger.offer(self, now)[0] == NOTHING
        )

    def _paused_too_long(self, now: float) -> bool:
        return Quirk.CAR_FALLS_ASLEEP in self.charger.quirks and now - self.paused_since >= FALLS_ASLEEP_S

    def _follow_reservation(self, reservation: Reservation, now: float) -> None:
        if reservation.expires <= now:
            self.reservation = None
            self.world.tell(Event(Change.EXPIRED, self, reservation=reservation))
        elif reservation.arrives <= now:
            reservation.arrives = math.inf
            if not self.car and self.takes(reservation.tag):
                self.plug(self.world.arrivals.car(self, tag=reservation.tag))

    def _charge(self, on_board: OnBoard, now: float) -> float:
        """Pass the profiles' offer through the contactor to the car. Returns when the flow next changes."""
        charger = self.charger
        offer, offer_ends = charger.offer(self, now) if charger.powered else (NOTHING, math.inf)
        if offer == NOTHING:
            self.paused_since = min(self.paused_since, now)
        else:
            self._asleep |= self._paused_too_long(now)
            self.paused_since = math.inf
        signal, pause_ends = self._contactor.passes(offer, charger.errors, now)
        usable, car_reacts = on_board.follow(signal, now)
        if usable.current_a > 0:
            usable = Offer(usable.current_a + charger.errors.draw_offset_a, usable.phases)
        return min(offer_ends, pause_ends, car_reacts, self._set_flow(on_board.car, usable, now))

    def _set_flow(self, car: Car, usable: Offer, now: float) -> float:
        """Let the car draw up to `usable`. Returns when its battery or its preheating changes that."""
        signal_a, phases = usable
        until, self._heating = math.inf, False
        phases = phases if self.charger.is_dc else min(phases, car.phases)
        # An on-board charger has one equal stage per phase, so fewer phases take less.
        share = 1 if self.charger.is_dc else phases / car.phases
        kw_per_a = self.charger.kw_per_a * phases
        if signal_a >= 0:
            most_kw, to_soc = car.intake()
            if not most_kw:
                most_kw, until = car.heating(now)
                self._heating = True
            self.power_kw = min(signal_a * kw_per_a, most_kw, car.max_kw * share)
        else:
            to_soc = car.floor_soc
            self.power_kw = max(signal_a * kw_per_a, -car.output_kw() * share)
            kw_per_a /= self.charger.spec.efficiency**2  # the losses are now on the way to the grid
        if self._asleep or not self.power_kw:
            self.power_kw, self.draw = 0.0, NOTHING
            return until
        self.draw = Offer(self.power_kw / kw_per_a, phases)
        if self._heating:
            return until
        lasts_s = (to_soc - car.soc) * car.capacity_kwh / self.power_kw * 3600
        return now + max(lasts_s, 1e-5)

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
