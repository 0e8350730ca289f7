"""The station daemon's core, wired to ideal hardware in place of sockets."""

import math
from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np

from controller.chargers.tags import pseudonym
from controller.commissioning.devices import REVERT_MARGIN_S
from controller.guard.directive import Directive
from controller.guard.timing import Timing
from controller.ledger.quarter import Quarter
from controller.ledger.quarter_meter import Flows
from controller.ledger.session import Session
from controller.planning import history
from controller.planning.matrix import SolverError
from controller.planning.situation import Visit
from controller.planning.solving import make_plan
from controller.site.file import MIN_CURRENT_A, Charger
from controller.site.limits import Cause
from controller.site.tariff import quarter_edges
from controller.station.core import HISTORY_S, Station
from drivers.charger import Connected, Measured, Outcome, Start, Status, StatusChanged
from drivers.clock import DAY_S, QUARTER_S, Now
from drivers.devices import BatteryReading, MeterReading, PvReading
from drivers.files.sessions import RecordedSession
from drivers.series import Series
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.scenario import PLAN_LIFE_S, Scenario
from stationd.replay.world import Parked, World

#: The daemon plans at each change. Among many cars one matters little, so here plans are this far apart
#: for each car in the last one; the short gap is for a new car that might leave soon, or wait for a price.
_GAP_S, _SHORT_GAP_S = 60.0, 5.0
_LONG_STAY_S = 3 * 3600.0
#: How far ahead a lower price makes a new car's plan urgent.
_WAIT_S = 12 * 3600.0
#: While cars wait for their turn, the guard decides at least this often.
_TURN_TICK_S = 300.0
#: The guard holds a peak below one car's 6 A with bursts, which begin and end between events.
_BURST_TICK_S = 30.0
#: Lowering, raising, and the battery and PV following the meter take a tick each.
_MOST_TICKS = 8
#: Day-ahead markets publish tomorrow's prices at about this local hour.
_PUBLISHED_HOUR = 13
#: The ledger searches the sessions that it has not stored one by one.
_COMMIT_EVERY = 100


class _Station(Station):
    """A car leaves this station as soon as it is full: it would only be offered current that it ignores."""

    def account(self, now: Now) -> None:
        self._account(now)

    def checkpoint(self, now: Now) -> None:
        """There is no disk to save to, and no device to raise an alarm about."""

    def _learn(self, session: Session) -> None:
        """The planner is told of a visit when the car really leaves."""


class Control:
    def __init__(self, scenario: Scenario, strategy: Strategy, world: World) -> None:
        self._scenario, self._strategy, self._world = scenario, strategy, world
        self._site, self._chargers = scenario.site, scenario.chargers
        self._station = _Station(self._site, self._now, timing=Timing.ideal(self._site))
        self._published = -math.inf
        self._plan_at = self._tick_at = math.inf
        for charger in self._site.chargers:
            self._station.fleet.notify(Connected(charger.id, "replay"), self._now)
        for order in self._station.fleet.defaults_due(0.0):
            self._station.fleet.default_answered(order, Outcome.ACCEPTED, 0.0)
        if strategy is Strategy.PLANNER:
            self._teach()

    @property
    def _now(self) -> Now:
        return Now(self._world.now, self._world.now - self._scenario.start)

    def step(self, full: list[Parked], left: list[Parked], arrived: list[Parked]) -> float:
        """Tell the station what has happened, and obey it. Returns when it next needs a turn."""
        station, now = self._station, self._now
        running = station.fleet.book.running
        ended = {car.outlet: None for car in full + left if car.outlet in running}
        for outlet in ended:
            station.fleet.notify(StatusChanged(outlet, Status.AVAILABLE), now)
            station.consumers.pop(outlet, None)
        arrived = [car for car in arrived if not car.is_full]
        for car in left:
            recorded, charger = self._scenario.sessions[car.session], self._chargers[car.outlet.charger]
            self._learn(recorded, charger, self._world.delivered_kwh(car), car.is_full)
        if self._strategy is Strategy.PLANNER:
            self._schedule(bool(ended), arrived)
        planning = now.utc >= self._plan_at
        if not (ended or arrived or planning or now.utc >= self._tick_at or self._site.meter):
            return min(self._plan_at, self._tick_at)
        self._read_devices()
        if planning and self._site.meter and station.plan:
            self._tick()  # so that the plan knows the building's load
        for car in arrived:
            self._plug_in(car)
        if planning:
            self._plan()
        self._settle()
        if any(car.session % _COMMIT_EVERY == 0 for car in arrived):
            station.ledger.commit()
        self._tick_at = self._next_tick()
        return min(self._plan_at, self._tick_at)

    def _teach(self) -> None:
        """What the ledger would hold if the station had been running before the start."""
        scenario = self._scenario
        for session in scenario.history:
            if session.arrival >= scenario.start - HISTORY_S:
                charger = self._chargers.get(session.charger or "", self._site.chargers[0])
                self._learn(session, charger, session.energy_kwh, True)
        edges = quarter_edges(scenario.start - (history.DAYS + 1) * DAY_S, scenario.start)
        known = [scenario.series.get(name) for name in ("load", "pv")]
        means = [np.full(len(edges) - 1, np.nan) if one is None else one.means(edges) for one in known]
        for start, *powers in np.column_stack([edges[:-1], *means]).tolist() if any(known) else ():
            load_kw, pv_kw = (None if math.isnan(kw) else max(kw, 0.0) for kw in powers)
            quarter = Quarter(start, (load_kw or 0) - (pv_kw or 0), 0.0, load_kw, pv_kw)
            self._station.planner.learn_quarter(quarter)

    def _learn(self, session: RecordedSession, charger: Charger, kwh: float, satisfied: bool) -> None:
        if kwh > 0 and self._strategy is Strategy.PLANNER:
            stated_kwh, stated_departure = self._scenario.statement(session)
            max_kw, driver = self._scenario.rated_kw(charger), pseudonym(session.driver)
            self._station.planner.learn_visit(
                Visit(
                    session.arrival,
                    session.departure,
                    kwh,
                    max_kw,
                    satisfied,
                    stated_kwh,
                    stated_departure,
                    driver,
                )
            )

    def _plug_in(self, car: Parked) -> None:
        station, now, recorded = self._station, self._now, self._scenario.sessions[car.session]
        station.fleet.start(Start(car.outlet, recorded.driver, None, str(car.session), None), now)
        station.fleet.notify(StatusChanged(car.outlet, Status.SUSPENDED_EVSE), now)
        certain = self._scenario.inputs is Inputs.TRUE
        station.state_needs(car.outlet, *self._scenario.statement(recorded), certain)

    def _schedule(self, ended: bool, arrived: list[Parked]) -> None:
        """Bring the next plan forward, if what has happened calls for one."""
        station, now = self._station, self._world.now
        if not (station.fleet.book.running or arrived or self._site.battery or self._site.pv):
            self._plan_at, station.plan = math.inf, None
        elif station.plan is None:
            self._plan_at = now
        elif arrived or ended:
            plan = station.plan
            prices = plan.price_per_kwh[plan.slot(now) or 0 : plan.slot(now + _WAIT_S)]
            might_wait = arrived and prices.min(initial=math.inf) < station.price_per_kwh(now) - 1e-6
            urgent = might_wait or not all(map(self._has_time, arrived))
            gap_s = (_SHORT_GAP_S if urgent else _GAP_S) * len(plan.car_kw)
            self._plan_at = min(self._plan_at, plan.made_at + gap_s)

    def _has_time(self, car: Parked) -> bool:
        _, departure = self._scenario.statement(self._scenario.sessions[car.session])
        return departure is not None and departure - self._world.now > _LONG_STAY_S

    def _plan(self) -> None:
        station, now = self._station, self._now
        self._publish_prices()
        station.account(now)
        try:
            plan = make_plan(station.planner.prepare(station.begin_plan(now)))
        except SolverError as error:
            station.plan_failed(str(error))
            self._plan_at = now.utc + QUARTER_S
            return
        station.adopt(plan, now)
        # Ideal cars follow a plan exactly. Without news, only forecasts and guesses make it go stale.
        directive, guessing = plan.directive(now.utc), self._scenario.inputs is not Inputs.TRUE
        fragile = self._site.meter or (guessing and directive and directive.cars_kw is not None)
        period_s = QUARTER_S if fragile else PLAN_LIFE_S
        self._plan_at = (now.utc + period_s) // QUARTER_S * QUARTER_S

    def _next_tick(self) -> float:
        """When a slot begins, a paused car may restart, waiting cars take their turn, or a burst is due."""
        station, now = self._station, self._now
        moments = [(now.utc // QUARTER_S + 1) * QUARTER_S if station.plan else math.inf]
        planned_a = sum(consumer.planned_a for consumer in station.consumers.values())
        if station.plan and station.plan.peak_kw is not None and 0 < planned_a < MIN_CURRENT_A:
            moments.append((now.utc // _BURST_TICK_S + 1) * _BURST_TICK_S)
        for outlet, consumer in station.consumers.items():
            connector = station.connectors[outlet]
            if connector.limit.reason.cause is Cause.SWITCHING and (consumer.planned_a or not station.plan):
                moments.append(now.utc + math.ceil(connector.switched + station.timing.min_off_s - now.mono))
            elif not connector.is_on and not station.plan:
                moments.append((now.utc // _TURN_TICK_S + 1) * _TURN_TICK_S)
        return max(min(moments), now.utc + 1)

    def _publish_prices(self) -> None:
        """Give the station the prices that the market has published by now."""
        prices, zone = self._scenario.series.get("price"), self._site.site.zone
        if prices is None:
            return
        local = datetime.fromtimestamp(self._world.now, zone)
        last_day = local.date() + timedelta(1 + (local.hour >= _PUBLISHED_HOUR))
        until = datetime.combine(last_day, time(), zone).timestamp()
        if until > self._published:
            self._published = until
            first, end = np.searchsorted(prices.edges[:-1], [until - (history.DAYS + 4) * DAY_S, until])
            first = max(first - 1, 0)
            self._station.set_series("price", Series(prices.edges[first : end + 1], prices.values[first:end]))

    def _directive(self) -> Directive | None:
        running = self._station.fleet.book.running.values()
        if self._strategy is Strategy.EQUAL:
            return Directive(rank={str(session.id): 0.0 for session in running})
        if self._strategy is Strategy.EARLIEST_DEADLINE:
            return Directive(rank={str(session.id): session.departure or math.inf for session in running})
        directive = self._station.plan.directive(self._world.now) if self._station.plan else None
        if directive is None or directive.cars_kw is None or directive.reason.cause is not Cause.PRICE:
            return directive
        # Between plans, what a departed car was given must not go to cars that wait for a lower price.
        present = {str(session.id) for session in running}
        gone_kw = sum(power_kw for name, power_kw in directive.car_kw.items() if name not in present)
        return replace(directive, cars_kw=max(directive.cars_kw - gone_kw, 0.0))

    def _settle(self) -> None:
        """The guard feels for curtailed PV with a brief surplus, which must not last until the next event."""
        export_kw = self._site.site.export_limit_kw
        for count in range(1, 2 * _MOST_TICKS):
            settled = self._tick()
            feeling = export_kw is not None and -self._world.import_kw > export_kw + 0.01
            if settled or (count >= _MOST_TICKS and not feeling):
                return

    def _tick(self) -> bool:
        """Returns whether the station has nothing more to change at this moment."""
        station, world, now = self._station, self._world, self._now
        commands = station.tick(now, self._directive())
        sources = world.battery_kw, world.pv_kw
        for order in commands.orders:
            station.answered(order, Outcome.ACCEPTED, now)
            car, step = world.cars[order.lease.outlet], order.lease.steps[0]
            world.offer(car, step.power_kw)
            phases = self._chargers[car.outlet.charger].phases
            currents_a = step.current_a, step.current_a * (phases > 1), step.current_a * (phases > 2)
            station.fleet.notify(Measured(car.outlet, None, currents_a, car.power_kw), now)
        world.set_battery(commands.battery_kw)
        world.pv_limit_kw = math.inf if commands.pv_limit_kw is None else commands.pv_limit_kw
        self._read_devices()
        if self._site.meter:
            moved_kw = abs(world.battery_kw - sources[0]) + abs(world.pv_kw - sources[1])
            return not commands.orders and moved_kw < 0.01
        station.quarters.flows = Flows(world.cars_kw, world.cars_kw)
        return not commands.is_settling

    def _read_devices(self) -> None:
        station, world, mono = self._station, self._world, self._now.mono
        if self._site.meter:
            station.read("meter", MeterReading(mono, world.import_kw))
        if self._site.pv:
            station.read("pv", PvReading(mono, world.pv_kw))
        if self._site.battery:
            revert_s = self._site.ocpp.lease_s + REVERT_MARGIN_S
            station.read("battery", BatteryReading(mono, world.battery_kw, world.soc, revert_s))
