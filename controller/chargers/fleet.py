"""The site's chargers: follows what they say, books their sessions, and keeps their fail-safe profiles."""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from controller.chargers.allowance import Grant
from controller.chargers.charger import Habit
from controller.chargers.connector import RETRY_S, ChargerState, Connector
from controller.chargers.tags import Tags
from controller.guard.timing import Timing
from controller.ledger.book import Book
from controller.ledger.session import Session
from controller.ledger.store import Ledger
from controller.site.wiring import Wiring
from drivers import charger as ocpp
from drivers.alarms import Alarms
from drivers.charger import Outcome, Outlet, Status, Step
from drivers.clock import Now
from drivers.ocpp.settings import MAX_CONNECTORS

_MOST_REFUSED = 50
#: How long the tag of an automatic start is let in.
_START_S = 120.0
_MOST_DEVIATIONS = 50
#: A charger that ends its session at 0 A has said so within this time.
_ENDS_WITHIN_S = 30.0
_DELIBERATE_STOPS = (
    "EVDisconnected",
    "EVDeparted",
    "Remote",
    "DeAuthorized",
    "EmergencyStop",
    "UnlockCommand",
)
_WITH_CAR = (Status.CHARGING, Status.SUSPENDED_EV, Status.SUSPENDED_EVSE)


def _was_ended_by_zero(connector: Connector, session: Session, now: float) -> bool:
    """Whether a stop came from the charger itself, just after its limit had become 0 A."""
    allowance = connector.allowance
    if session.inferred or session.end_reason in _DELIBERATE_STOPS:
        return False
    if allowance.last is None:
        # It has started on its default, or its lease has ended while we were away.
        return connector.charger.failsafe_a == 0 and now - connector.began < _ENDS_WITHIN_S
    if now >= allowance.last.expires - RETRY_S:
        return connector.charger.failsafe_a == 0
    is_known = Habit.ENDS_SESSION_AT_ZERO in connector.charger.habits or connector.ignores_limit
    return allowance.last.current_a == 0 and (is_known or now - connector.switched < _ENDS_WITHIN_S)


class DefaultOrder(NamedTuple):
    """A fail-safe profile to store. Its outcome goes back to `Fleet.default_answered`."""

    charger: str
    failsafe: Step
    phases: int


class Fleet:
    def __init__(
        self,
        wiring: Wiring,
        timing: Timing,
        ledger: Ledger,
        alarms: Alarms,
        now: Now,
        on_end: Callable[[Session], None],
    ) -> None:
        site = wiring.site
        self._ledger, self._alarms, self._wiring, self._on_end, self._now = (
            ledger,
            alarms,
            wiring,
            on_end,
            now,
        )
        self.tags = Tags(site.ocpp, ledger)
        #: By charger, what decides on tags in place of `tags`.
        self.judges: dict[str, Callable[[str | None, float], bool]] = {}
        self.failsafe_a = wiring.failsafe_currents_a()
        self.chargers: dict[str, ChargerState] = {}
        self.connectors: dict[Outlet, Connector] = {}
        self._self_starting: list[Connector] = []
        #: Chargers that were turned away, newest last: (reason, when).
        self.refused: OrderedDict[str, tuple[str, float]] = OrderedDict()
        #: Something that a plan rests on has changed.
        self.changed = False
        for settings in site.chargers:
            rated_a, failsafe_a = settings.rated_a(wiring.voltage_v), self.failsafe_a[settings.id]
            unseen_a = failsafe_a if site.safety.unseen_chargers == "failsafe" else rated_a
            default_a = ledger.get(f"default:{settings.id}", unseen_a)
            charger = ChargerState(settings, rated_a, failsafe_a, default_a, [settings.grid_phases])
            self.chargers[settings.id], charger.link_changed = charger, now.mono
            for number in range(1, settings.connectors + 1):
                self._add_connector(charger, number, timing)
        self._timing = timing
        #: Until when leases from before a lost ledger may be in force.
        self._forgot = now.mono + timing.lease_s + RETRY_S if len(alarms) else 0.0
        self.failsafe_free_a = wiring.failsafe_free_a(self.failsafe_a)
        self.book = Book(ledger, now.utc, self._rated_kw, self._session_changed)
        for outlet, session in list(self.book.running.items()):
            if connector := self._connector(outlet):
                connector.begin(session, now.mono, inherited=True, utc=now.utc)
            else:
                self.book.infer_end(outlet, now.utc, "ChargerRemoved")

    def allows(self, charger: str, tag: str | None, utc: float) -> bool:
        return self.judges.get(charger, self.tags.allows)(tag, utc)

    def start(self, start: ocpp.Start, now: Now) -> Session:
        self._now = now
        return self.book.start(start, now.utc, self.allows(start.outlet.charger, start.tag, now.utc))

    def stop(self, stop: ocpp.Stop, now: Now) -> Session:
        self._now = now
        session = self.book.stop(stop, now.utc)
        if not session.orphan and (connector := self.connectors.get(session.outlet)):
            connector.stray = None
        if session.orphan:
            self._note(stop.charger, "orphan stop", "a stop that fits no session was kept apart")
        return session

    def notify(self, event: ocpp.Event, now: Now) -> None:
        self._now = now
        match event:
            case ocpp.Measured():
                self._measured(event, now)
            case ocpp.StatusChanged():
                self._status(event, now)
            case ocpp.Connected():
                self._connected(event, now)
            case ocpp.Disconnected():
                charger = self.chargers[event.charger]
                charger.online, charger.link_changed = False, now.mono
            case ocpp.NeedsReported():
                self._needs(event)
            case ocpp.Identified():
                if (session := self.book.running.get(event.outlet)) and session.tag is None:
                    session.tag = event.tag
                    session.authorized = self.allows(session.charger, event.tag, now.utc)
                    self._ledger.save(session)
            case ocpp.Capped():
                self.chargers[event.outlet.charger].caps[event.outlet.connector] = (
                    event.current_a,
                    event.power_kw,
                )
            case ocpp.Deviation():
                self._note(event.charger, event.kind, event.detail)
            case ocpp.Refused():
                self.refused.pop(event.charger, None)
                self.refused[event.charger] = event.reason, now.utc
                if len(self.refused) > _MOST_REFUSED:
                    self.refused.popitem(last=False)

    def defaults_due(self, now: float) -> list[DefaultOrder]:
        orders = []
        for name, charger in self.chargers.items():
            if charger.default_due is not None and charger.online and now >= charger.default_due:
                charger.default_due = math.inf
                settings = charger.settings
                power_kw = self._wiring.kw(charger.failsafe_a * settings.phases) * settings.outlet_share(1)
                orders.append(DefaultOrder(name, Step(0, charger.failsafe_a, power_kw), settings.phases))
        return orders

    def starts_due(self, now: Now) -> list[tuple[Outlet, str]]:
        """The remote starts to send, each with its tag. Call it once the connectors have their limits."""
        starts = []
        for connector in self._self_starting:
            start, charger = connector.auto_start, connector.charger
            if start is None or connector.session or not (charger.online and start.is_due(now.mono)):
                continue
            if connector.limit.current_a > 0 or Habit.ENDS_SESSION_AT_ZERO not in charger.habits:
                start.ask(now.mono)
                self.tags.admit(start.tag, now.utc, now.utc + _START_S)
                starts.append((connector.outlet, start.tag))
        return starts

    def default_answered(self, order: DefaultOrder, outcome: Outcome, now: float) -> None:
        charger = self.chargers[order.charger]
        accepted = outcome is Outcome.ACCEPTED
        if charger.default_due == math.inf:  # otherwise it has connected again since, and gets another
            charger.default_due = None if accepted else now + 6 * RETRY_S
            if accepted:
                self._set_default(charger, charger.failsafe_a, now)
        problem = f"charger {order.charger} has not taken its fail-safe profile ({outcome})"
        self._alarms.set(f"default:{order.charger}", None if accepted else problem)

    def _connected(self, event: ocpp.Connected, now: Now) -> None:
        charger = self.chargers[event.charger]
        if not charger.online:
            charger.link_changed = now.mono
        charger.link, charger.online, charger.default_due = event, True, now.mono
        self.refused.pop(event.charger, None)
        if event.booted or self._ledger.get(f"default:{event.charger}") is None:
            # A boot can drop every profile.
            self._set_default(charger, charger.rated_a, now.mono)
        if event.booted:
            charger.habits.discard(Habit.FAILS_TO_SWITCH)
        if not event.keeps_time or charger.endless_a:
            self._share_endless()
        for connector in charger.connectors:
            connector.resend = True
            if event.booted and connector.session is not None:
                connector.allowance.forget(charger.rated_a, now.mono)

    def _share_endless(self) -> None:
        """Chargers whose leases may never end share what the fail-safe currents leave."""
        untimely = [one for one in self.chargers.values() if one.link and not one.link.keeps_time]
        loads = [self._wiring.loads(one.settings, one.settings.grid_phases) for one in untimely]
        sharers: Counter[int] = Counter()
        for charger, behind in zip(untimely, loads, strict=True):
            sharers.update({bound: weight * len(charger.connectors) for bound, weight in behind})
        for charger, behind in zip(untimely, loads, strict=True):
            spare_a = min(self.failsafe_free_a[bound] / sharers[bound] for bound, _ in behind)
            charger.endless_a = min(charger.rated_a, charger.failsafe_a + spare_a)

    def _set_default(self, charger: ChargerState, current_a: float, now: float) -> None:
        charger.default_a = current_a
        self._ledger.put(f"default:{charger.settings.id}", current_a)
        for connector in charger.connectors:
            if connector.session is None:
                connector.allowance.accepted = Grant(current_a, now, math.inf)

    def _status(self, event: ocpp.StatusChanged, now: Now) -> None:
        name, number = event.outlet
        fault = f"charger {name}, connector {number} reports a fault: {event.error or 'no detail'}"
        if connector := self._connector(event.outlet):
            unmetered = connector.session is not None and connector.session.max_kw == 0
            lease = connector.allowance.accepted
            connector.set_status(event.status, event.error, now.mono)
            if event.status is Status.AVAILABLE:
                self.book.infer_end(event.outlet, now.utc, "Available")
                if unmetered and lease.expires < math.inf:
                    connector.stray = lease  # the status may be false, and no reading would show it
            elif event.status is Status.CHARGING and self._forgot and connector.session is None:
                connector.stray = Grant(connector.charger.rated_a, now.mono, self._forgot)
        if connector or number == 0:
            self._alarms.set(f"fault:{name}:{number}", fault if event.status is Status.FAULTED else None)

    def _measured(self, reading: ocpp.Measured, now: Now) -> None:
        connector = self._connector(reading.outlet)
        if connector is None:
            return
        active = connector.status in _WITH_CAR or abs(reading.power_kw or max(reading.currents_a or (0,))) > 1
        before = connector.session
        session = self.book.measure(reading, now.utc, active)
        if session is not None and before is None:
            connector.begin(session, now.mono, inherited=True)
        if not reading.live or (session is None and connector.session is not None):
            return
        connector.record(reading, now.mono)
        if session is not None:
            session.max_kw = max(session.max_kw, connector.metering.sample.power_kw)
            session.read_soc(reading.soc)
            if reading.register_kwh is not None:
                self._check_register(connector, session)

    def _check_register(self, connector: Connector, session: Session) -> None:
        """A register that grows a thousand times too slowly has a false unit. Never rescale silently."""
        ratio = session.energy_kwh / connector.integrated_kwh if connector.integrated_kwh > 1 else 1
        if not connector.inherited and connector.metering.at > -math.inf and 0 < ratio < 0.01:
            name = session.charger
            text = f"the energy register of {name} grows far slower than its power: try energy_scale = 1000"
            self._alarms.set(f"register:{name}", text)

    def _needs(self, needs: ocpp.NeedsReported) -> None:
        if session := self.book.running.get(needs.outlet):
            if needs.energy_kwh is not None:
                session.stated_kwh = session.energy_kwh - session.discharged_kwh + needs.energy_kwh
            session.departure = needs.departure or session.departure
            session.certain = needs.energy_kwh is not None and needs.departure is not None
            session.capacity_kwh = needs.capacity_kwh or session.capacity_kwh
            if needs.room_kwh is not None:
                session.full_at_kwh = session.energy_kwh - session.discharged_kwh + needs.room_kwh
            session.read_soc(needs.soc)
            session.discharge_kw, session.declared_kw = needs.discharge_kw or 0.0, needs.max_kw or None
            self._ledger.save(session)
            self.changed = True

    def _session_changed(self, session: Session) -> None:
        connector = self._connector(session.outlet)
        if connector is not None and session.ended is None:
            if connector.auto_start:
                connector.auto_start.began(session)
            connector.begin(session, self._now.mono, utc=self._now.utc)
            if connector.status in (Status.SUSPENDED_EV, Status.FINISHING):
                connector.status = Status.UNKNOWN  # that was the car before
        elif connector is not None:
            if not session.baselines_kwh or (session.energy_kwh == 0 and session.stop_kwh is None):
                session.energy_kwh = max(session.energy_kwh, connector.integrated_kwh * (session.max_kw > 0))
            if _was_ended_by_zero(connector, session, self._now.mono):
                connector.charger.habits.add(Habit.ENDS_SESSION_AT_ZERO)
                if connector.auto_start and session.authorized and not session.paused:
                    connector.auto_start.resume(session, self._now.mono, self._timing.min_off_s)
            connector.begin(None, self._now.mono)
            if connector.status is Status.CHARGING:
                connector.status = Status.FINISHING
            self._on_end(session)

    def _connector(self, outlet: Outlet) -> Connector | None:
        """A connector that the site file does not list is controlled too, and reported."""
        charger = self.chargers.get(outlet.charger)
        if outlet not in self.connectors and charger is not None and 1 <= outlet.connector <= MAX_CONNECTORS:
            text = f"charger {outlet.charger} has a connector {outlet.connector}: set `connectors` for it"
            self._alarms.set(f"connectors:{outlet.charger}", text + ", or its fail-safe currents may not fit")
            self._add_connector(charger, outlet.connector, self._timing)
        return self.connectors.get(outlet)

    def _add_connector(self, charger: ChargerState, number: int, timing: Timing) -> None:
        connector = Connector(charger, number, self._wiring, timing)
        self.connectors[connector.outlet] = connector
        charger.connectors.append(connector)
        if connector.auto_start:
            self._self_starting.append(connector)

    def _rated_kw(self, outlet: Outlet) -> float:
        charger = self.chargers.get(outlet.charger)
        return self._wiring.kw(charger.rated_a * charger.settings.phases) if charger else 0.0

    def _note(self, name: str, kind: str, detail: str) -> None:
        if (charger := self.chargers.get(name)) and len(charger.deviations) < _MOST_DEVIATIONS:
            charger.deviations[kind] = detail
