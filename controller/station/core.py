"""One station without I/O: events and readings go in, and each tick gives the commands to send.

The daemon, `replay` and the fault campaign all drive this class.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.chargers.car import CarState
from controller.chargers.connector import ChargerState, Connector
from controller.chargers.consumers import consumer_of
from controller.chargers.fleet import DefaultOrder, Fleet
from controller.chargers.health import review_health
from controller.chargers.leases import Order, answered, orders_due
from controller.guard.decide import decide
from controller.guard.directive import Directive
from controller.guard.plant import Plant
from controller.guard.snapshot import Consumer, Decision, Snapshot
from controller.guard.timing import Timing
from controller.ledger.quarter import Quarter
from controller.ledger.quarter_meter import Flows, QuarterMeter
from controller.ledger.session import Session
from controller.ledger.store import Ledger
from controller.planning.job import Job
from controller.planning.plan import Plan
from controller.planning.planner import Planner
from controller.planning.situation import Agreement, Car, Situation
from controller.site.file import Site
from controller.site.limits import Cap, Goal
from controller.site.wiring import TOTAL, Wiring
from controller.station import planner_input
from controller.station.flows import Balance, car_kw, is_measured
from controller.station.grace import RESTART_S, Grace, awaits_repeat, may_pause_unheard_car, without_pause
from controller.station.installation import Installation
from controller.station.overloads import Overloads
from controller.station.supply import reasons_of, room_a, supply_at
from drivers.alarms import Alarms
from drivers.charger import Outcome, Outlet
from drivers.clock import Now
from drivers.devices import Reading
from drivers.series import Series

HISTORY_S = 130 * 86_400.0
_CHECKPOINT_S = 30.0
_HEALTH_S = 5.0
#: A plan is made again when load or PV has moved by this share of the site's limit, but not more often.
_DRIFT_SHARE, _DRIFT_S = 0.1, 20.0
_NO_PLAN = Directive()


@dataclass(slots=True)
class Commands:
    orders: list[Order] = field(default_factory=list)  # reductions first
    defaults: list[DefaultOrder] = field(default_factory=list)
    readings: list[Outlet] = field(default_factory=list)
    #: Remote starts with their tags, and remote stops with their transactions.
    starts: list[tuple[Outlet, str]] = field(default_factory=list)
    stops: list[tuple[Outlet, str]] = field(default_factory=list)
    battery_kw: float = 0.0
    pv_limit_kw: float | None = None
    is_settling: bool = False


class Station:
    def __init__(
        self, site: Site, now: Now, ledger_path: Path | None = None, timing: Timing | None = None
    ) -> None:
        self.site, self.timing, self.wiring = site, timing or Timing.of(site), Wiring(site)
        self.alarms = Alarms()
        self.ledger = Ledger(self.alarms, ledger_path)
        self.planner = Planner(site)
        self.fleet = Fleet(self.wiring, self.timing, self.ledger, self.alarms, now, self._learn)
        self.connectors = self.fleet.connectors
        self.plant = Plant(self.wiring, self.timing, self.fleet.failsafe_free_a)
        self.installation = Installation(
            self.wiring, self.timing, self.plant, self.fleet, self.ledger, self.alarms, now.mono
        )
        self._overloads = Overloads(self.wiring, self.plant, self.alarms)
        self.quarters = QuarterMeter(self.ledger, site.site.zone, now, self.planner.learn_quarter)
        self.plan: Plan | None = None
        self.agreement: Agreement | None = None
        self.series: dict[str, Series] = {}
        self.bookings: tuple[Car, ...] = ()
        self.caps: dict[str, Sequence[Cap]] = {}
        self.goals: dict[str, Sequence[Goal]] = {}
        #: The last tick's view, for those who explain it.
        self.snapshot: Snapshot | None = None
        self.consumers: dict[Outlet, Consumer] = {}
        self.started = self._ticked = self._checkpoint = self._planned = self._examined = now.mono
        self._grace_ends = now.mono + RESTART_S if self.fleet.book.running else -math.inf
        self._bounds = planner_input.planned_bounds(self.wiring)
        self._planned_cars: list[tuple[int, int]] = []
        self._planned_rest_kw = (0.0, 0.0)
        self._price: tuple[float, float] = (math.nan, 0.0)
        self._stale_plan = True
        self._balance = Balance(self.plant, site.meter is not None)
        for quarter in self.ledger.quarters(now.utc - HISTORY_S, now.utc - 900):
            self.planner.learn_quarter(quarter)
        visits = [planner_input.visit_of(session) for session in self.ledger.sessions(now.utc - HISTORY_S)]
        for visit in reversed(visits):
            if visit is not None:
                self.planner.learn_visit(visit)

    # What the outside tells the station. Chargers' events go to `fleet`.

    def read(self, device: str, reading: Reading) -> None:
        self.plant.readings[device] = reading

    def answered(self, order: Order, outcome: Outcome, now: Now) -> None:
        answered(self.connectors[order.lease.outlet], order, outcome, now.mono)

    def state_needs(
        self, outlet: Outlet, energy_kwh: float | None, departure: float | None, certain: bool = False
    ) -> None:
        """What the driver wants from the whole session. Raises KeyError if none is running there."""
        session = self.fleet.book.running[outlet]
        session.stated_kwh, session.departure, session.certain = energy_kwh, departure, certain
        self.amend(session)

    def amend(self, session: Session) -> None:
        """Take note that a running session's wishes were changed."""
        self.ledger.save(session)
        self._stale_plan = True

    def set_caps(self, source: str, caps: Sequence[Cap]) -> None:
        self._stale_plan |= tuple(caps) != tuple(self.caps.get(source, ()))
        self.caps[source] = tuple(caps)

    def set_goals(self, source: str, goals: Sequence[Goal]) -> None:
        self._stale_plan |= tuple(goals) != tuple(self.goals.get(source, ()))
        self.goals[source] = tuple(goals)

    def replan(self) -> None:
        self._stale_plan = True

    def set_bookings(self, cars: Sequence[Car]) -> None:
        self._stale_plan |= tuple(cars) != self.bookings
        self.bookings = tuple(cars)

    def set_series(self, name: str, series: Series) -> None:
        self.series[name], self._stale_plan, self._price = series, True, (math.nan, 0.0)

    def agree(self, agreement: Agreement | None) -> None:
        self.agreement, self._stale_plan, self._price = agreement, True, (math.nan, 0.0)

    def admit_tag(self, tag: str, utc: float, until: float) -> None:
        """Let a tag start sessions until the given time."""
        self.fleet.tags.admit(tag, utc, until)

    def delegate_authorization(self, charger: str, allows: Callable[[str | None, float], bool]) -> None:
        """Have `allows(tag, utc)` decide who may charge at this charger, in place of the site's tags."""
        self.fleet.judges[charger] = allows

    # What the services read. Each names its part in a `StationView` protocol of its own.

    @property
    def running_sessions(self) -> Mapping[Outlet, Session]:
        return self.fleet.book.running

    @property
    def flows(self) -> Flows | None:
        """The site's powers at the last tick. None before the first."""
        return None if self.snapshot is None else self.quarters.flows

    @property
    def building_kw(self) -> float:
        """The building's load, or its worst case while the meter is silent."""
        flows, meter = self.quarters.flows, self.site.meter
        return flows.load_kw if flows.measured or meter is None else meter.worst_case_load_kw

    def all_caps(self) -> list[Cap]:
        """The caps of every source, whether or not they are in force now."""
        return [cap for caps in self.caps.values() for cap in caps]

    def charger(self, name: str) -> ChargerState:
        return self.fleet.chargers[name]

    def site_allows_tag(self, tag: str | None, utc: float) -> bool:
        """Whether the site's own tags or free vend let this tag charge, whatever a back office says."""
        return self.fleet.tags.allows(tag, utc)

    def last_reading(self, device: str) -> Reading | None:
        return self.plant.readings.get(device)

    def stored_quarters(self, since: float, until: float) -> list[Quarter]:
        """The quarter-hours that start in this span, oldest first."""
        return self.ledger.quarters(since, until)

    def find_session(self, charger: str, transaction: str) -> Session | None:
        """The newest session, running or ended, with this transaction id."""
        return self.ledger.by_transaction(charger, transaction)

    def loads_per_kw(self, outlet: Outlet) -> tuple[tuple[int, float], ...]:
        """The `Car.loads` of a car on this connector."""
        return planner_input.loads_per_kw(self.connectors[outlet], self._bounds)

    def planning_job(self, situation: Situation) -> Job:
        """A situation together with what the planner has learned, ready for a worker to solve."""
        return self.planner.prepare(situation)

    # Planning: `begin_plan`, then `make_plan` elsewhere, then `adopt` or `plan_failed`.

    @property
    def needs_plan(self) -> bool:
        """A car, price or limit has changed since `begin_plan`."""
        return self._stale_plan or self.fleet.changed

    def begin_plan(self, now: Now) -> Situation:
        self._planned_cars = self._cars_to_plan(now.mono)
        self._planned_rest_kw = self._rest_kw
        self._stale_plan = self.fleet.changed = False
        return self.situation(now)

    def adopt(self, plan: Plan, now: Now) -> None:
        self.planner.adopt(plan)
        self.plan, self._planned = plan, now.mono
        self.alarms.set("planner", None)

    def plan_failed(self, why: str) -> None:
        self.plan = None
        self.alarms.set("planner", f"no plan, so cars share by least laxity: {why}")

    def situation(self, now: Now) -> Situation:
        cars, unsteered_kw = [], 0.0
        free_a = [
            limit - other for limit, other in zip(self.wiring.limits_a, self.plant.other_a, strict=True)
        ]
        for outlet, connector in self.connectors.items():
            if connector.session and planner_input.is_planned(connector, now.mono):
                cars.append(
                    planner_input.car_of(
                        connector, connector.session, self._bounds, self.consumers.get(outlet)
                    )
                )
            elif (consumer := self.consumers.get(outlet)) and not planner_input.is_steered(
                connector, now.mono
            ):
                unsteered_kw += consumer.draw.likely_a * connector.kw_per_a
                for bound, weight in consumer.loads:
                    free_a[bound] -= consumer.held_a * weight
        battery, reading = self.plant.battery(now.mono), self.plant.battery_reading(now.mono)
        for phase in range(self.site.site.phases if battery else 0):
            free_a[phase] += self.wiring.amps(battery.firm_kw if battery else 0) / self.site.site.phases
        return Situation(
            now=now.utc,
            cars=(*cars, *self.bookings),
            headroom=tuple((self.wiring.reason(bound), max(0.0, free_a[bound])) for bound in self._bounds),
            load_kw=self.building_kw + unsteered_kw,
            pv_kw=self.quarters.flows.pv_kw,
            battery_soc=reading.soc if battery and reading else None,
            peak_kw=self.quarters.peak_kw,
            quarter_kwh=self.quarters.import_kwh,
            caps=tuple(cap for cap in self.all_caps() if cap.end > now.utc),
            goals=tuple(goal for goals in self.goals.values() for goal in goals if goal.end > now.utc),
            agreement=self.agreement,
            series=dict(self.series),
        )

    def price_per_kwh(self, utc: float) -> float:
        """What an imported kWh costs now: the agreed price, or the tariff's."""
        start = utc // 300 * 300
        if self._price[0] != start:
            price = self.agreement.price_per_kwh.at(utc) if self.agreement else None
            if price is None and self.site.tariff is not None:
                edges = np.array([start, start + 300])
                price = float(self.site.tariff.buy(edges, self.site.site.zone, self.series)[0])
            self._price = start, price or 0.0
        return self._price[1]

    # The guard.

    def tick(self, now: Now, directive: Directive | None = None) -> Commands:
        """Snapshot, decide, and return what to write. `directive` stands in for the plan's."""
        snapshot = self.freeze(now, directive)
        return self.apply(snapshot, decide(snapshot, self.wiring, self.timing.gain), now)

    def freeze(self, now: Now, directive: Directive | None = None) -> Snapshot:
        self._account(now)
        directive = directive or self._directive(now)
        self.consumers = {
            outlet: consumer
            for outlet, connector in self.connectors.items()
            if (consumer := consumer_of(connector, now, directive))
        }
        self.snapshot = self._snapshot(now, directive)
        return self.snapshot

    def apply(self, snapshot: Snapshot, decision: Decision, now: Now) -> Commands:
        """Events may have come in since `freeze`. A session that began after it waits for the next tick."""
        self.plant.setpoint_kw = decision.battery_kw
        commands = Commands(
            battery_kw=decision.battery_kw, pv_limit_kw=decision.pv_limit_kw, is_settling=decision.is_settling
        )
        commands.defaults = self.fleet.defaults_due(now.mono)
        grace, steered = self._grace(now.mono), []
        for (outlet, consumer), limit in zip(self.consumers.items(), decision.limits, strict=True):
            connector = self.connectors[outlet]
            if connector.began > now.mono:
                continue
            connector.limit = without_pause(limit, consumer, grace)
            if consumer.reachable and connector.session:
                if not (grace is Grace.RESTART and may_pause_unheard_car(connector, consumer, self.started)):
                    steered.append(connector)
                if connector.wants_reading(now.mono):
                    commands.readings.append(outlet)
        for index, is_better in () if grace is Grace.RESTART else decision.switches:
            self.connectors[list(self.consumers)[index]].switch.advise(is_better, now.mono)
        commands.orders = orders_due(steered, now.mono, self.timing.routine_orders)
        commands.starts = self.fleet.starts_due(now)
        if self.timing.checks_devices:
            commands.stops = self._stops(snapshot, now.mono)
            self._overloads.review(snapshot, self.quarters.flows.load_kw, now.mono)
            if now.mono - self._examined >= _HEALTH_S:
                self._examined = now.mono
                review_health(self.fleet, self.alarms, now.mono)
        self._stale_plan = self._stale_plan or self._has_drifted(now.mono)
        if now.mono - self._checkpoint >= _CHECKPOINT_S:
            self.checkpoint(now)
        return commands

    def checkpoint(self, now: Now) -> None:
        """Put what is running into the ledger."""
        self._checkpoint = now.mono
        self.quarters.save()
        for session in self.fleet.book.running.values():
            self.ledger.save(session)

    def _grace(self, now: float) -> Grace:
        if self.plant.overloaded:
            return Grace.NONE
        if now < self._grace_ends:
            return Grace.RESTART
        return Grace.POSSIBLE_SPIKE if awaits_repeat(self.connectors, self.consumers, now) else Grace.NONE

    def _stops(self, snapshot: Snapshot, now: float) -> list[tuple[Outlet, str]]:
        """The last resort, for one charger at a time."""
        if not self.site.safety.stop_disobedient:
            return []
        outlet = self._overloads.session_to_stop(self.connectors, self.consumers, snapshot, now)
        if outlet is None or (session := self.connectors[outlet].session) is None:
            return []
        text = f"a session on {outlet.charger} was stopped: it ignored its limit, and overloaded the wiring"
        self.alarms.set(f"stopped:{outlet.charger}", text)
        return [(outlet, session.transaction)]

    def _directive(self, now: Now) -> Directive:
        settings = self.site.planner
        if self.plan is not None and now.mono - self._planned > 3 * settings.interval_s + settings.deadline_s:
            self.plan_failed("the last one is too old")
        return (self.plan and self.plan.directive(now.utc)) or _NO_PLAN

    def _snapshot(self, now: Now, directive: Directive) -> Snapshot:
        plant, supply = self.plant, supply_at(self.wiring, self.all_caps(), now.utc, self.timing.react_s)
        consumers, battery = list(self.consumers.values()), plant.battery(now.mono)
        plant.update(now.mono, consumers, supply.limits_a, battery)
        if self.timing.checks_devices:
            self.installation.review(now.mono)
        cars = ((self.connectors[outlet], consumer) for outlet, consumer in self.consumers.items())
        flows = self.quarters.flows = self._balance.flows(cars, self.quarters.flows, now.mono)
        peak_kw = directive.peak_kw
        return Snapshot(
            consumers=consumers,
            room_a=room_a(supply, plant, consumers),
            margin_a=plant.margin_a,
            reasons=reasons_of(supply, plant),
            directive=directive,
            import_kw=flows.import_kw if plant.knows_import else None,
            export_limit_kw=supply.export_kw,
            peak_kw=math.inf if peak_kw is None else self.quarters.allowed_kw(peak_kw, now.utc),
            battery=battery,
            pv_kw=plant.pv_kw(now.mono),
            other_kw=self._balance.other_kw if self.site.meter else None,
            withheld_a=plant.withheld_a,
            number=self.snapshot.number + 1 if self.snapshot else 0,
        )

    def power_kw(self, outlet: Outlet, now: float) -> float:
        consumer = self.consumers.get(outlet)
        return car_kw(self.connectors[outlet], consumer, now) if consumer else 0.0

    def is_power_estimated(self, outlet: Outlet, now: float) -> bool:
        """Whether `power_kw` comes from the connector's limit, for want of a recent reading."""
        consumer = self.consumers.get(outlet)
        if consumer is None or not consumer.draw.likely_a:
            return False
        return not is_measured(self.connectors[outlet], consumer, now)

    def _account(self, now: Now) -> None:
        """Book the time since the last tick."""
        if self.quarters.advance(now):
            self._stale_plan = True
        hours, self._ticked = (now.mono - self._ticked) / 3600, now.mono
        for outlet, session in self.fleet.book.running.items() if hours else ():
            if connector := self.connectors.get(outlet):
                self._account_session(connector, session, hours, now)

    def _account_session(self, connector: Connector, session: Session, hours: float, now: Now) -> None:
        energy_kwh = self.power_kw(connector.outlet, now.mono) * min(
            hours, (now.mono - connector.began) / 3600
        )
        connector.integrated_kwh += max(0.0, energy_kwh)
        session.discharged_kwh += max(0.0, -energy_kwh)
        session.satisfied = connector.car.is_finished
        willing = (
            planner_input.is_planned(connector, now.mono) and connector.car.state is not CarState.STARTING
        )
        session.able_kw = planner_input.able_a(connector, session) * connector.kw_per_a if willing else 0.0
        if session.on_one_phase != connector.switch.on_one_phase:
            session.on_one_phase = connector.switch.on_one_phase
            self.ledger.save(session)
        self._cost(session, now.utc)

    def _cost(self, session: Session, utc: float) -> None:
        if session.energy_kwh != session.costed_kwh:
            session.cost += (session.energy_kwh - session.costed_kwh) * self.price_per_kwh(utc)
            session.costed_kwh = session.energy_kwh

    @property
    def _rest_kw(self) -> tuple[float, float]:
        """The building's load less PV, as a plan would be told it: for its costs, and for its headroom."""
        return self.building_kw - self.quarters.flows.pv_kw, self.wiring.kw(self.plant.other_a[TOTAL])

    def _has_drifted(self, now: float) -> bool:
        drift_kw = max(
            abs(one - planned) for one, planned in zip(self._rest_kw, self._planned_rest_kw, strict=True)
        )
        moved = drift_kw > _DRIFT_SHARE * self.site.site.limit_kw
        return (moved and now - self._planned >= _DRIFT_S) or self._cars_to_plan(now) != self._planned_cars

    def _cars_to_plan(self, now: float) -> list[tuple[int, int]]:
        return [
            (connector.session.id, connector.phases)
            for connector in self.connectors.values()
            if connector.session is not None and planner_input.is_planned(connector, now)
        ]

    def _learn(self, session: Session) -> None:
        self._cost(session, session.ended or session.started)
        if visit := planner_input.visit_of(session):
            self.planner.learn_visit(visit)
