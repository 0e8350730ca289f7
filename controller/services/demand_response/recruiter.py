"""Invites drivers to cover the part of a goal that the site cannot, one horizon at a time. No I/O."""

import hmac
import math
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass
from statistics import fmean

import numpy as np

from controller.chargers.connector import Connector
from controller.planning.plan import Plan
from controller.services.demand_response.demands import strictest
from controller.services.demand_response.pace import slack_kwh
from controller.services.demand_response.recruitment import (
    REMEMBERED_MIN,
    Need,
    Offer,
    SupplyCurve,
    choose_offer,
    spread_kw,
)
from controller.services.demand_response.recruits import Recruit, Recruits, new_id
from controller.services.demand_response.reports import moment
from controller.services.demand_response.settlement import band_kw, lacking_kwh
from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.task import Task
from controller.services.demand_response.tasks import TaskList
from controller.services.reservations.booking import bay_of
from controller.services.reservations.schedule import BookingSchedule
from controller.site.demand_response import Recruitment
from drivers.clock import Now
from drivers.mqtt.tasks import Invitation
from drivers.web.access import digest

_CURVE_KEY = "supply_curves"


class InvitationError(ValueError):
    """An acceptance that is refused, with the cause."""


@dataclass
class _OpenInvitation:
    invitation: Invitation
    task: Task
    #: For each place, when its driver is needed.
    due: list[float]
    taken: int = 0
    willing: int = 0


class Recruiter:
    def __init__(
        self,
        station: StationView,
        task_list: TaskList,
        schedule: BookingSchedule,
        terms: Recruitment,
        now: Now,
    ) -> None:
        self._station, self._task_list, self._schedule, self._terms = station, task_list, schedule, terms
        self.recruits = Recruits(station, task_list, schedule, now)
        stored = station.ledger.get(_CURVE_KEY, {})
        self.curves = {
            kind: SupplyCurve(**stored.get(kind, {})) for kind in ("peak_shaving", "valley_filling")
        }
        #: Callbacks that get each new invitation.
        self.watchers: list[Callable[[Invitation], object]] = []
        self._open: _OpenInvitation | None = None
        self._next = self._sampled = -math.inf
        #: The building less PV, once a minute.
        self._load_kw: deque[float] = deque(maxlen=REMEMBERED_MIN)

    @property
    def invitation(self) -> Invitation | None:
        return self._open.invitation if self._open and not self._open.task.cancelled else None

    def step(self, now: Now) -> None:
        self.recruits.step(now)
        if now.mono - self._sampled >= 60 and (flows := self._station.flows) is not None:
            self._sampled = now.mono
            self._load_kw.append(flows.load_kw - flows.pv_kw)
        if now.mono < self._next:
            return
        self._close_invitation()
        terms, plan = self._terms, self._task_list.plan
        task = strictest(self._task_list.open(now.utc), now.utc + terms.lead_min * 60)
        if task is None or plan is None:
            return
        self._next = now.mono + terms.horizon_min * 60
        kind = "valley_filling" if task.direction > 0 else "peak_shaving"
        need = self._need(task, plan, now)
        if need and (offer := choose_offer(need, self.curves[kind], terms)):
            due = [now.utc + 60 * minutes for minutes in offer.due_min]
            self._open = _OpenInvitation(self._invitation(task, offer, now.utc), task, due)
            for watcher in self.watchers:
                watcher(self._open.invitation)

    def find(self, invitation_id: str) -> Invitation | None:
        invitation = self.invitation
        return invitation if invitation and _same(invitation.id, invitation_id) else None

    def holder_of(self, secret: str) -> Recruit | None:
        shown = digest(secret)
        return next(
            (one for one in self.recruits.all.values() if hmac.compare_digest(one.digest, shown)), None
        )

    def accept(
        self, invitation_id: str, arrival_min: float, floor: float, tag: str | None, now: Now
    ) -> tuple[Recruit, str]:
        """Reserve a connector. Returns the agreement, and its secret. Raises InvitationError."""
        offered, arrival = self._open, now.utc + arrival_min * 60
        if offered is None or not self.find(invitation_id):
            raise InvitationError("this invitation has expired")
        invitation, task = offered.invitation, offered.task
        if arrival > invitation.arrive_by.timestamp():
            raise InvitationError("that is too late for this invitation")
        if tag and any(self._holds(one, tag) for one in self.recruits.active()):
            raise InvitationError("this tag has accepted already")
        offered.willing = min(offered.willing + 1, 3 * invitation.places + 10)
        arrival = max([arrival, *offered.due[offered.taken : offered.taken + 1]])
        start = max(arrival, task.start)
        until = min(math.ceil(start / 60 + invitation.stay_min) * 60, task.end)
        for connector in self._free(task, now) if offered.taken < invitation.places and start < until else ():
            if booking := self._schedule.book(now, arrival, until, 0.0, tag, bay_of(connector.outlet)):
                break
        else:
            raise InvitationError("all places are taken")
        offered.taken, secret = offered.taken + 1, new_id()
        recruit = Recruit(
            id=f"recruit-{booking.number}",
            task=task.id,
            digest=digest(secret),
            booking=booking.id,
            discharges=task.direction < 0,
            agreed_kwh=invitation.energy_kwh,
            subsidy_per_kwh=invitation.subsidy_per_kwh,
            waiting_per_min=invitation.waiting_per_min,
            car_kw=_rated_kw(connector),
            floor=floor,
            arrival=arrival,
            start=task.start,
            until=until,
        )
        self.recruits.add(recruit, now)
        return recruit, secret

    def _holds(self, recruit: Recruit, tag: str) -> bool:
        booking = self.recruits.booking(recruit)
        return booking is not None and booking.tag.casefold() == tag.casefold()

    def _close_invitation(self) -> None:
        offered, self._open = self._open, None
        if offered and not offered.task.cancelled:
            self.curves[offered.invitation.kind].learn(offered.invitation.subsidy_per_kwh, offered.willing)
            self._station.ledger.put(_CURVE_KEY, {kind: asdict(one) for kind, one in self.curves.items()})

    def _free(self, task: Task, now: Now) -> list[Connector]:
        """The connectors that a recruit for this task could use, most powerful first."""
        booked = {
            one.outlet for one in self._schedule.bookings.values() if one.pending and one.start < task.end
        }
        connectors = (self._station.connectors[outlet] for outlet in self._schedule.capacity.working(now))
        free = [
            one
            for one in connectors
            if one.session is None
            and one.outlet not in booked
            and (link := one.charger.link) is not None
            and (task.direction > 0 or link.can_discharge)
        ]
        return sorted(free, key=_rated_kw, reverse=True)

    def _need(self, task: Task, plan: Plan, now: Now) -> Need | None:
        """What recruits should cover.

        None if the present cars, battery and PV suffice, or none could help.
        """
        terms, station, free = self._terms, self._station, self._free(task, now)
        recruits = [one for one in self.recruits.active() if one.task == task.id]
        planned_kw = [plan.car_kw[str(one.session)] for one in recruits if str(one.session) in plan.car_kw]
        minutes = round(terms.lead_min) + round(terms.horizon_min)
        gaps_kw: list[float | None] = []
        for utc in (now.utc + 60 * (minute + 0.5) for minute in range(minutes)):
            if (slot := plan.slot(utc)) is None or not task.start <= utc < task.end:
                gaps_kw.append(None)
                continue
            own_kw = plan.import_kw[slot] - sum(powers_kw[slot] for powers_kw in planned_kw)
            gaps_kw.append(float(task.direction * (self._reachable_kw(task, utc) - own_kw)))
        if not free or max((gap for gap in gaps_kw if gap is not None), default=0.0) <= band_kw(task):
            return None
        margin = terms.charging_price_per_kwh - station.price_per_kwh(now.utc) if task.direction > 0 else 0.0
        later_min = max(0.0, (task.end - now.utc) / 60 - minutes)
        return Need(
            gap_kw=gaps_kw,
            spread_kw=float(spread_kw(np.array(self._load_kw), terms)),
            promises=[one.promise(now.utc) for one in recruits],
            places=len(free),
            car_kw=fmean(_rated_kw(one) / one.charger.settings.outlet_share(task.direction) for one in free),
            value_per_kwh=task.subsidy_per_kwh + task.penalty_per_kwh,
            margin_per_kwh=margin,
            later_min=later_min,
            slack_kwh=slack_kwh(lacking_kwh(task), abs(task.change_kw), task.tolerance, later_min / 60),
        )

    def _reachable_kw(self, task: Task, utc: float) -> float:
        """The target, as far as the connection and the caps allow."""
        site = self._station.site.site
        caps = [cap for cap in self._station.all_caps() if cap.start <= utc < cap.end]
        export_kw = site.limit_kw if site.export_limit_kw is None else site.export_limit_kw
        highest_kw = min([site.limit_kw, *(cap.import_kw for cap in caps)])
        return min(max(task.target_kw(utc), -min([export_kw, *(cap.export_kw for cap in caps)])), highest_kw)

    def _invitation(self, task: Task, offer: Offer, utc: float) -> Invitation:
        site, terms, name = self._station.site, self._terms, new_id()
        return Invitation(
            id=name,
            station=site.site.id,
            simulated=any(charger.simulated for charger in site.chargers),
            latitude=site.reservations.latitude,
            longitude=site.reservations.longitude,
            kind="valley_filling" if task.direction > 0 else "peak_shaving",
            places=len(offer.due_min),
            energy_kwh=terms.energy_kwh,
            subsidy_per_kwh=offer.subsidy_per_kwh,
            charging_price_per_kwh=terms.charging_price_per_kwh,
            waiting_per_min=terms.waiting_per_min,
            currency=site.tariff.currency if site.tariff else None,
            stay_min=terms.stay_min,
            expires=moment(utc + terms.horizon_min * 60),
            arrive_by=moment(min(utc + (terms.lead_min + terms.horizon_min) * 60, task.end - 1)),
            url=terms.public_url and f"{terms.public_url.rstrip('/')}/invitation#{name}",
        )


def _rated_kw(connector: Connector) -> float:
    """The connector's rated power, as it reaches the car."""
    return connector.step(0, connector.charger.rated_a).power_kw


def _same(secret: str, shown: str) -> bool:
    return hmac.compare_digest(digest(secret), digest(shown))
