"""Drivers who have accepted an invitation: their reservation, their session and their pay. No I/O."""

import math
import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Literal

from controller.ledger.session import Session
from controller.services.demand_response.recruitment import Promise, driver_payment
from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.tasks import TaskList
from controller.services.reservations.booking import Booking
from controller.services.reservations.schedule import BookingSchedule
from drivers.charger import Outlet
from drivers.clock import Now

_KEY = "recruits"
_MOST_KEPT = 1000
_SAVE_S = 30.0
_SLOT_EDGES_MIN = (1, 2, 4, 7, 11)
#: A car reports within this time whether it can discharge.
_HANDSHAKE_S = 120.0
#: A recruit is done at this share of the agreed energy: the small rest is not worth the driver's wait.
_DONE_SHARE = 0.99
State = Literal["expected", "waiting", "serving", "settled", "left_early", "unable", "no_show", "cancelled"]


@dataclass(slots=True)
class Recruit:
    """One driver's agreement. Times are UTC. The fields are the stored format."""

    id: str
    task: str
    #: A digest of the secret with which the driver looks up the agreement.
    digest: str = field(repr=False)
    booking: str
    discharges: bool
    agreed_kwh: float
    subsidy_per_kwh: float
    waiting_per_min: float
    car_kw: float
    floor: float
    arrival: float
    #: The time in which its energy counts. The driver is free to leave after it.
    start: float
    until: float
    state: State = "expected"
    session: int | None = None
    plugged: float = 0.0
    #: The session's energy when the service began.
    before_kwh: float = 0.0
    energy_kwh: float = 0.0
    paid_kwh: float = 0.0
    waiting_min: float = 0.0
    payment: float = 0.0

    @property
    def active(self) -> bool:
        return self.state in ("expected", "waiting", "serving")

    def promise(self, utc: float) -> Promise:
        arrives = max(self.arrival, self.start) if self.state == "expected" else self.start
        return Promise((arrives - utc) / 60, (self.until - utc) / 60, self.agreed_kwh - self.energy_kwh)


def new_id() -> str:
    return secrets.token_urlsafe(18)


class Recruits:
    def __init__(
        self, station: StationView, task_list: TaskList, schedule: BookingSchedule, now: Now
    ) -> None:
        self._station, self._task_list, self._schedule = station, task_list, schedule
        stored = (*station.ledger.get(f"{_KEY}:settled", []), *station.ledger.get(_KEY, []))
        self.all = {one["id"]: Recruit(**one) for one in stored}
        #: Callbacks that get each recruit whose agreement has ended.
        self.watchers: list[Callable[[Recruit], object]] = []
        self._saved = now.mono

    def active(self) -> list[Recruit]:
        return [one for one in self.all.values() if one.active]

    def booking(self, recruit: Recruit) -> Booking | None:
        return self._schedule.bookings.get(recruit.booking)

    def add(self, recruit: Recruit, now: Now) -> None:
        self.all[recruit.id] = recruit
        self._save(now, settled=False)

    def withdraw(self, recruit: Recruit, now: Now) -> None:
        """End an agreement at the driver's request. The energy so far is paid for."""
        if recruit.active:
            self._finish(recruit, "cancelled" if recruit.state == "expected" else "left_early", now)

    def step(self, now: Now) -> None:
        active = self.active()
        for recruit in active:
            if recruit.state == "expected":
                self._await(recruit, now)
            if recruit.state in ("waiting", "serving"):
                self._attend(recruit, now)
        # Keep the plan's next slots short. In a long one it would spread the recruits' energy thinly,
        # although more recruits are on their way.
        cuts = [one.until for one in self.active() if one.state == "serving"]
        cuts += [(now.utc // 60 + minutes) * 60 for minutes in _SLOT_EDGES_MIN if cuts]
        self._task_list.cut_at(cuts, now)
        if active and now.mono - self._saved >= _SAVE_S:
            self._save(now, settled=False)

    def _await(self, recruit: Recruit, now: Now) -> None:
        booking = self.booking(recruit)
        if booking and booking.state == "charging" and (session := self._session_at(booking.outlet)):
            recruit.state, recruit.session, recruit.plugged = "waiting", session.id, now.utc
            session.paused = True
            self._station.amend(session)
            self._save(now, settled=False)
        elif not self._is_needed(recruit, now):
            self._finish(recruit, "cancelled" if now.utc < recruit.until else "no_show", now)
        elif booking is None or not (booking.pending or booking.state == "charging"):
            self._finish(recruit, "no_show" if booking and booking.state == "no_show" else "cancelled", now)

    def _attend(self, recruit: Recruit, now: Now) -> None:
        session = self._session(recruit)
        if session is None:
            self._finish(recruit, "left_early" if self._is_needed(recruit, now) else "settled", now)
            return
        if recruit.state == "waiting" and now.utc >= recruit.start:
            recruit.state, recruit.before_kwh = "serving", self._flowed_kwh(recruit, session)
            session.paused, session.discharge_floor = False, recruit.floor if recruit.discharges else None
            self._station.amend(session)
            self._save(now, settled=False)
        if recruit.state == "serving":
            recruit.energy_kwh = max(0.0, self._flowed_kwh(recruit, session) - recruit.before_kwh)
        if ending := self._ending(recruit, session, now):
            self._finish(recruit, ending, now)
        elif recruit.state == "serving":
            self._state_terms(recruit, session)

    def _ending(self, recruit: Recruit, session: Session, now: Now) -> State | None:
        if recruit.energy_kwh >= _DONE_SHARE * recruit.agreed_kwh or not self._is_needed(recruit, now):
            return "settled"
        if recruit.state != "serving":
            return None
        if session.charge_now or (recruit.discharges and session.discharge_floor is None):
            return "left_early"
        if recruit.discharges:
            known = session.discharge_kw > 0 and session.soc is not None and session.capacity_kwh is not None
            spent = known and (session.soc or 0.0) <= (session.discharge_floor or 0.0) + 0.01
            return "unable" if spent or (not known and now.utc > recruit.plugged + _HANDSHAKE_S) else None
        return "unable" if session.satisfied else None

    def _state_terms(self, recruit: Recruit, session: Session) -> None:
        """Set the session's energy and departure to the agreed ones, whatever the car has asked for since."""
        energy_kwh = recruit.before_kwh + recruit.agreed_kwh
        terms = -energy_kwh if recruit.discharges else energy_kwh, None, recruit.until
        if (session.recruited_kwh, session.stated_kwh, session.departure) != terms:
            session.recruited_kwh, session.stated_kwh, session.departure = terms
            session.certain = True
            self._station.amend(session)

    def _is_needed(self, recruit: Recruit, now: Now) -> bool:
        task = self._task_list.tasks.get(recruit.task)
        return now.utc < recruit.until and task is not None and task.is_open(now.utc)

    def _flowed_kwh(self, recruit: Recruit, session: Session) -> float:
        connector = self._station.connectors[session.outlet]
        return session.discharged_kwh if recruit.discharges else connector.delivered_kwh

    def _session_at(self, outlet: Outlet | None) -> Session | None:
        return self._station.running_sessions.get(outlet) if outlet else None

    def _session(self, recruit: Recruit) -> Session | None:
        running = self._station.running_sessions.values()
        return next((session for session in running if session.id == recruit.session), None)

    def _finish(self, recruit: Recruit, state: State, now: Now) -> None:
        """End the agreement and work out its pay.

        The session goes on as an ordinary one, without discharge.
        """
        came, recruit.state = recruit.state != "expected", state
        if (booking := self.booking(recruit)) and booking.pending:
            booking.state = "cancelled"
        if session := self._session(recruit):
            session.stated_kwh = session.departure = session.discharge_floor = None
            session.recruited_kwh, session.paused, session.certain = 0.0, False, False
            self._station.amend(session)
        if came:
            stay_min = max(0.0, min(now.utc, recruit.until) - max(recruit.plugged, recruit.arrival)) / 60
            energy_kwh = min(recruit.energy_kwh, recruit.agreed_kwh if not recruit.discharges else math.inf)
            recruit.paid_kwh, recruit.waiting_min, recruit.payment = driver_payment(
                recruit.agreed_kwh if state == "settled" else 0.0,
                recruit.subsidy_per_kwh,
                recruit.waiting_per_min if state != "unable" else 0.0,
                energy_kwh,
                stay_min,
                recruit.car_kw,
            )
        if task := self._task_list.tasks.get(recruit.task):
            task.paid_to_drivers += recruit.payment
            self._task_list.save(now)
        self._save(now, settled=True)
        for watcher in self.watchers:
            watcher(recruit)

    def _save(self, now: Now, settled: bool) -> None:
        self._saved = now.mono
        self._station.ledger.put(_KEY, [asdict(one) for one in self.active()])
        if settled:
            over = [one for one in self.all.values() if not one.active]
            for recruit in over[:-_MOST_KEPT]:
                del self.all[recruit.id]
            self._station.ledger.put(f"{_KEY}:settled", [asdict(one) for one in over[-_MOST_KEPT:]])
