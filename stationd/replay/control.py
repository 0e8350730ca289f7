"""The station daemon's core, wired to ideal hardware in place of sockets."""

import math
from datetime import datetime, time, timedelta

import numpy as np

from controller.devices import REVERT_MARGIN_S
from controller.guard.timing import Timing
from controller.ledger.quarters import Flows
from controller.limits import Cause
from controller.planning import history
from controller.planning.jobs import make_plan
from controller.planning.situation import Directive, Quarter, Visit
from controller.station import HISTORY_S, Station
from controller.tags import pseudonym
from controller.tariff import DAY_S, QUARTER_S, quarter_edges
from drivers.charger import Connected, Measured, Outcome, Start, Status, StatusChanged, Stop
from drivers.clock import Now
from drivers.devices import BatteryReading, MeterReading, PvReading
from drivers.series import Series
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.scenario import Scenario
from stationd.replay.world import Parked, World

#: Among many cars one change matters little, so plans are this far apart for each car in the last one.
_PLAN_GAP_S = 10.0
#: While cars wait for their turn, the guard decides at least this often.
_TURN_TICK_S = 300.0
#: Lowering, raising, and the battery and PV following the meter take a tick each.
_MOST_TICKS = 8
#: Day-ahead markets publish tomorrow's prices at about this local hour.
_PUBLISHED_HOUR = 13


class Control:
    def __init__(self, scenario: Scenario, strategy: Strategy, world: World) -> None:
        self._scenario, self._strategy, self._world = scenario, strategy, world
        self._site, self._chargers = scenario.site, scenario.chargers
        self._station = Station(self._site, self._now, timing=Timing.ideal(self._site))
        self._planned = self._published = -math.inf
        self._transactions: dict[int, str] = {}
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
        station.quarters.advance(now)
        for car in self._world.cars.values():
            if car.power_kw or car in full:
                self._read_register(car)
        for car in full:
            station.fleet.notify(StatusChanged(car.outlet, Status.SUSPENDED_EV), now)
        for car in left:
            self._unplug(car)
        self._read_devices()
        due = self._plan_due(bool(full or left or arrived))
        if now.utc >= due and (full or self._site.meter):
            self._tick()  # so that the plan knows of full cars, and of the building's load
        for car in arrived:
            self._plug_in(car)
        if now.utc >= due:
            self._publish_prices()
            station.adopt(make_plan(station.planner.prepare(station.begin_plan(now))), now)
            self._planned = now.utc
            due = self._plan_due(False)
        for _ in range(_MOST_TICKS):
            if self._tick():
                break
        if left:
            station.ledger.commit()
        waiting = any(not car.power_kw and not car.is_full for car in self._world.cars.values())
        return min(due, (now.utc // _TURN_TICK_S + 1) * _TURN_TICK_S if waiting else math.inf)

    def _teach(self) -> None:
        """What the ledger would hold if the station had been running before the start."""
        scenario, planner = self._scenario, self._station.planner
        default = self._site.chargers[0] if self._site.chargers else None
        for session in scenario.history:
            charger = self._chargers.get(session.charger or "", default)
            if charger and session.energy_kwh > 0 and session.arrival >= scenario.start - HISTORY_S:
                visit = Visit(
                    session.arrival,
                    session.departure,
                    session.energy_kwh,
                    scenario.rated_kw(charger),
                    True,
                    *scenario.statement(session),
                    driver=pseudonym(session.driver),
                )
                planner.learn_visit(visit)
        edges = quarter_edges(scenario.start - (history.DAYS + 1) * DAY_S, scenario.start)
        known = [scenario.series.get(name) for name in ("load", "pv")]
        means = [np.full(len(edges) - 1, np.nan) if one is None else one.means(edges) for one in known]
        for start, *powers in np.column_stack([edges[:-1], *means]).tolist() if any(known) else ():
            load_kw, pv_kw = (None if math.isnan(kw) else max(kw, 0.0) for kw in powers)
            planner.learn_quarter(Quarter(start, (load_kw or 0) - (pv_kw or 0), 0.0, load_kw, pv_kw))

    def _plug_in(self, car: Parked) -> None:
        station, now, recorded = self._station, self._now, self._scenario.sessions[car.session]
        session = station.fleet.start(Start(car.outlet, recorded.driver, 0.0, str(car.session), None), now)
        self._transactions[car.session] = session.transaction
        station.fleet.notify(StatusChanged(car.outlet, Status.SUSPENDED_EVSE), now)
        certain = self._scenario.inputs is Inputs.TRUE
        station.state_needs(car.outlet, *self._scenario.statement(recorded), certain)

    def _read_register(self, car: Parked) -> None:
        register_kwh = self._world.delivered_kwh(car)
        self._station.fleet.notify(Measured(car.outlet, register_kwh=register_kwh, live=False), self._now)

    def _unplug(self, car: Parked) -> None:
        fleet, transaction = self._station.fleet, self._transactions.pop(car.session)
        fleet.book.running[car.outlet].satisfied = car.is_full
        fleet.stop(Stop(car.outlet.charger, transaction, self._world.delivered_kwh(car), "", None), self._now)
        fleet.notify(StatusChanged(car.outlet, Status.AVAILABLE), self._now)

    def _plan_due(self, changed: bool) -> float:
        station, world = self._station, self._world
        idle = all(car.is_full for car in world.cars.values()) and not (self._site.battery or self._site.pv)
        if self._strategy is not Strategy.PLANNER or idle:
            self._planned = -math.inf
            return math.inf
        if station.plan is None or self._planned == -math.inf:
            return world.now
        # Ideal cars follow a plan exactly, so it holds for as long as the station trusts it.
        period_s = min(QUARTER_S, 3 * self._site.planner.interval_s)
        due = (self._planned // period_s + 1) * period_s
        if changed or station.needs_plan:
            due = min(due, self._planned + _PLAN_GAP_S * len(station.plan.car_kw))
        return math.ceil(due)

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
        return None

    def _tick(self) -> bool:
        """Returns whether the station has nothing more to change at this moment."""
        station, world, now = self._station, self._world, self._now
        commands = station.tick(now, self._directive())
        sources = world.battery_kw, world.pv_kw
        for order in commands.orders:
            station.answered(order, Outcome.ACCEPTED, now)
            car, step = world.cars[order.lease.outlet], order.lease.steps[0]
            world.offer(car, step.power_kw)
            if car.is_full:
                station.fleet.notify(StatusChanged(car.outlet, Status.SUSPENDED_EV), now)
            else:
                current_a = step.current_a if car.power_kw else 0.0
                phases = self._chargers[car.outlet.charger].phases
                currents_a = current_a, current_a * (phases > 1), current_a * (phases > 2)
                station.fleet.notify(Measured(car.outlet, None, currents_a, car.power_kw), now)
        world.set_battery(commands.battery_kw)
        world.pv_limit_kw = math.inf if commands.pv_limit_kw is None else commands.pv_limit_kw
        self._read_devices()
        if self._site.meter:
            moved_kw = abs(world.battery_kw - sources[0]) + abs(world.pv_kw - sources[1])
            return not commands.orders and moved_kw < 0.01
        station.quarters.flows = Flows(world.cars_kw, world.cars_kw)
        return all(
            station.connectors[outlet].limit.reason.cause is not Cause.SETTLING for outlet in station.claims
        )

    def _read_devices(self) -> None:
        station, world, mono = self._station, self._world, self._now.mono
        if self._site.meter:
            station.read("meter", MeterReading(mono, world.import_kw))
        if self._site.pv:
            station.read("pv", PvReading(mono, world.pv_kw))
        if self._site.battery:
            revert_s = self._site.ocpp.lease_s + REVERT_MARGIN_S
            station.read("battery", BatteryReading(mono, world.battery_kw, world.soc, revert_s))
