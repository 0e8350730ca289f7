"""The real Station against the simulator's physics, in virtual time, with links that can fail.

Time moves a second at a time while anything is going on, and jumps while nothing is.
"""

import heapq
import itertools
import math
import random
from collections import deque

from controller.chargers.car import CarState
from controller.commissioning.devices import REVERT_MARGIN_S
from controller.planning.solving import make_plan
from controller.station.core import Station
from drivers import charger as ocpp
from drivers.charger import Outcome
from drivers.clock import Now
from drivers.devices import BatteryReading, MeterReading, PvReading
from drivers.modbus.poller import DEADBAND
from sim_hardware.equipment.connectors import Change
from sim_hardware.equipment.profiles import Period, Profile, Purpose
from sim_hardware.site.faults import Quirk
from sim_hardware.world.core import World
from stationd.station.hardware import plant_of
from stationd.station.sitefile import SiteFile

MONDAY = 1_772_409_600.0  # 2026-03-02 00:00 UTC
CALL_TIMEOUT_S = 10.0


def site_of(chargers=2, **sections):
    """A site on a 40 A fuse, with no arrivals of its own."""
    data = {
        "site": {"id": "test", "max_current_a": 40} | sections.pop("site", {}),
        "ocpp": {"free_vend": True} | sections.pop("ocpp", {}),
        "simulation": {"arrivals_per_day": 0, "occupied_share": 0, "load_kw": 0}
        | sections.pop("simulation", {}),
        "chargers": [
            {"id": f"CP{n}"} | one
            for n, one in enumerate([{}] * chargers if isinstance(chargers, int) else chargers, 1)
        ],
    }
    return SiteFile.model_validate(data | sections)


class Link:
    def __init__(self):
        self.up = True  # the network
        self.connected = False
        self.half_dead = False
        self.reports = self.reports_currents = True
        self.queue = deque()
        self.last_sent = None
        self.rebooted = False
        self.newest_reading = {}


class Rig:
    def __init__(self, site, ledger_path=None, start=MONDAY, seed=0, planning=False, sample_s=900):
        self.site, self.ledger_path, self.planning = site, ledger_path, planning
        self.random = random.Random(seed)
        self.world = World(plant_of(site, True), site.simulation, start, sample_s=sample_s)
        self.world.listener = self._hear
        self.links = {name: Link() for name in self.world.chargers}
        self.dead_devices = set()
        self.solver_fails = False
        self.clock_error_s = 0.0
        self.orders, self.began_frozen = [], set()
        self.on_step = None
        self.station = None
        self._start, self._agenda, self._numbers = start, [], itertools.count()
        self._changed, self._busy_until, self._reported, self._planned = start, start, -math.inf, -math.inf
        self._statuses, self._battery_kw, self._pv_kw = deque(), None, None
        self.boot()

    @property
    def now(self):
        return Now(self.world.now + self.clock_error_s, self.world.now - self._start)

    def connector(self, name, number=1):
        return self.station.connectors[ocpp.Outlet(name, number)]

    def currents_a(self):
        return [round(one.draw.current_a, 1) for one in self.world.connectors]

    def plug(self, name, car, number=1):
        self.world.chargers[name].connectors[number].plug(car)

    def at(self, time, action):
        heapq.heappush(self._agenda, (time, next(self._numbers), action))

    def later(self, seconds, action):
        """Only while this daemon lives."""
        station = self.station
        self.at(self.world.now + seconds, lambda: self.station is station and action())

    def boot(self):
        self.station = Station(self.site, self.now, self.ledger_path)
        for name in self.links:
            self.later(self.random.uniform(0, 3), lambda name=name: self._connect(name))

    def kill(self):
        """Like kill -9: what was not committed is gone."""
        self.station.ledger.close()
        self.station = None
        for link in self.links.values():
            link.connected = False

    def set_link(self, name, up):
        link = self.links[name]
        link.up = up
        if self.station and up:
            self._connect(name)
        elif link.connected:
            link.connected = False
            self.station.fleet.notify(ocpp.Disconnected(name), self.now)

    def set_power(self, name, on):
        """A charger that has had its power back stays offline until `set_link`."""
        self.set_link(name, False)
        self.links[name].rebooted = True
        self.world.chargers[name].set_power(on)

    def run(self, seconds):
        world, end = self.world, self.world.now + seconds
        self._stay_busy(5)
        while world.now < end:
            before = world.now
            target = min(end, self._next_tick(), self._agenda[0][0] if self._agenda else math.inf)
            quiet_until, interval_s = min(target, world.next_change()), self.site.ocpp.meter_interval_s
            if self.station and quiet_until - before > 2 * interval_s:
                # The chargers went on reporting while we jumped, so their next report may be far off.
                world.advance(quiet_until - self.random.uniform(0.01, interval_s))
                self._report_all()
            if world.next_change() <= target:
                self._changed = target
            world.advance(target)
            while self._agenda and self._agenda[0][0] <= world.now:
                heapq.heappop(self._agenda)[2]()
            if self.on_step:
                self.on_step(before)
            if self.station:
                self._tick()

    def disturb(self):
        """Something was changed from outside, so do not jump."""
        self._changed = self.world.now
        self._stay_busy(2 * self.site.safety.meter_stale_s + 2)

    def _stay_busy(self, seconds):
        """Tick each second for this long, and for as much longer as a meter may need to show a change."""
        lag_s = max(
            (one.errors.delay_s + one.errors.refresh_s for one in self.world.meters.values()), default=0
        )
        self._busy_until = max(self._busy_until, self.world.now + seconds + lag_s)

    def _next_tick(self):
        now, world = self.world.now, self.world
        if now < self._busy_until or world.monitor.lasting:
            return now + 1
        # The guard sees a change within a second, and the chargers' next reports confirm it.
        times = [world.next_change() + self.random.uniform(0, 1), now + 900]
        if self.station is None:
            return min(times)
        if self._reported < self._changed + 3 or self.station.installation.is_watching_a_step:
            times.append(self._reported + self.site.ocpp.meter_interval_s)
        for one in self.station.connectors.values():
            if one.session and one.charger.online:
                sent = one.allowance.last.sent if one.allowance.last else -math.inf
                times.append(self._start + sent + self.station.timing.renew_s + 1e-3)
                if one.limit.current_a != one.allowance.accepted.current_a or one.allowance.former_a:
                    times.append(now + 5)
                is_trying = one.car.state in (
                    CarState.STARTING,
                    CarState.WAKING,
                    CarState.RETRYING,
                    CarState.RECHECKING,
                )
                times.append(now + (5 if (is_trying and one.is_on) or one.switch.is_pausing else 60))
                if one.car.state is CarState.WAKING or one.limit.reason.cause == "settling":
                    times.append(now + 3)
            elif one.auto_start and one.auto_start.state.name == "DUE":
                times.append(now + 10)
        return max(now + 0.5, min(times))

    def _tick(self):
        station, now = self.station, self.now
        for name, link in self.links.items():
            while link.connected and link.queue:
                self._deliver(name, link.queue.popleft())
        while self._statuses:
            connector, status = self._statuses.popleft()
            if self.links[connector.charger.id].connected and not (
                status == "available" and connector.session
            ):
                station.fleet.notify(ocpp.StatusChanged(connector.outlet, status), now)
        if self.world.now - self._reported >= self.site.ocpp.meter_interval_s:
            self._report_all()
        self._read_devices()
        if self.planning and (station.needs_plan or now.mono - self._planned >= self.site.planner.interval_s):
            self._planned, situation = now.mono, station.begin_plan(now)
            if self.solver_fails:
                station.plan_failed("injected")
            else:
                station.adopt(make_plan(station.planner.prepare(situation)), now)
        self._write(station.tick(now))

    def _write(self, commands):
        for order in commands.orders:
            self._send_lease(order)
        for order in commands.defaults:
            charger = self.world.chargers[order.charger]
            period = self._period(charger, order.failsafe, order.phases)
            profile = Profile(1, 0, Purpose.DEFAULT, (period,), self._unit(charger))
            taken = not self.links[order.charger].half_dead and charger.set_profile(profile)
            self.station.fleet.default_answered(
                order, Outcome.ACCEPTED if taken else Outcome.UNANSWERED, self.now.mono
            )
        for name, number in commands.readings:
            if not self.links[name].half_dead:
                self._report(self.world.chargers[name].connectors[number])
        for (name, number), tag in commands.starts:
            if not self.links[name].half_dead:
                self.world.chargers[name].connectors[number].start(tag)
        for (name, number), _ in commands.stops:
            if not self.links[name].half_dead:
                self.world.chargers[name].connectors[number].stop("Remote")
        revert_s, world = self.site.ocpp.lease_s + REVERT_MARGIN_S, self.world
        battery_kw = self._beyond_deadband(
            commands.battery_kw, self._battery_kw, self.site.battery, "power_kw"
        )
        pv_kw = self._beyond_deadband(commands.pv_limit_kw, self._pv_kw, self.site.pv, "rated_kw")
        if world.battery and "battery" not in self.dead_devices:
            world.battery.command(battery_kw, revert_s)
        if world.pv and "pv" not in self.dead_devices:
            world.pv.command(pv_kw, revert_s, self.site.standing_export_kw)
        moved = abs((self._battery_kw or 0) - battery_kw) + abs((self._pv_kw or 0) - (pv_kw or 0)) > 0.2
        self._battery_kw, self._pv_kw = battery_kw, pv_kw
        if moved or commands.readings:
            self._busy_until = max(self._busy_until, world.now + 2)
        elif battery_kw or pv_kw:
            self._refresh_timers(revert_s)

    def _beyond_deadband(self, wanted_kw, written_kw, device, rating):
        """As in the Modbus driver, a set-point follows a small change only at its next refresh."""
        is_near = (
            device
            and wanted_kw
            and written_kw
            and abs(wanted_kw - written_kw) <= DEADBAND * getattr(device, rating)
        )
        return written_kw if is_near and not self.world.monitor.lasting else wanted_kw

    def _refresh_timers(self, revert_s):
        """The daemon would write each second of the time that we jump over."""
        if not any(action is self._nothing for _, _, action in self._agenda):
            self.at(self.world.now + revert_s / 2, self._nothing)

    @staticmethod
    def _nothing():
        return None

    def _send_lease(self, order):
        lease, link = order.lease, self.links[order.lease.outlet.charger]
        charger = self.world.chargers[lease.outlet.charger]
        self.orders.append((self.now.mono, lease))
        periods = tuple(self._period(charger, step, lease.phases) for step in lease.steps)
        profile = Profile(
            100 + lease.outlet.connector,
            lease.outlet.connector,
            Purpose.TRANSACTION,
            periods,
            self._unit(charger),
            start=self.world.now,
            transaction=lease.transaction,
        )
        if link.half_dead:
            if self.random.random() < 0.5:  # it was the reply that got lost
                charger.set_profile(profile)
            self.later(CALL_TIMEOUT_S, lambda: self.station.answered(order, Outcome.UNANSWERED, self.now))
            self._busy_until = self.world.now + CALL_TIMEOUT_S
            return
        change_a = abs(lease.steps[0].current_a - order.allowance.accepted.current_a)
        outcome = Outcome.ACCEPTED if charger.set_profile(profile) else Outcome.REJECTED
        self.station.answered(order, outcome, self.now)
        if change_a >= 0.5:
            self._stay_busy(3)

    @staticmethod
    def _unit(charger):
        return "W" if charger.is_dc or Quirk.WATTS_ONLY in charger.quirks else "A"

    def _period(self, charger, step, phases):
        """As the OCPP driver does, name the phases only with watts, or to a charger that switches."""
        in_watts = self._unit(charger) == "W"
        switches = next(one for one in self.site.chargers if one.id == charger.id).phase_switching
        limit = round(step.power_kw * 1000, 3) if in_watts else step.current_a
        return Period(
            step.after_s, limit, phases=phases if switches or (in_watts and not charger.is_dc) else None
        )

    def _connect(self, name):
        link = self.links[name]
        if link.connected or not link.up or self.world.chargers[name].offline:
            return
        link.connected = True
        if link.last_sent is not None and self.random.random() < 0.5:
            link.queue.appendleft(link.last_sent)  # it never saw our reply
        takes_watts = self._unit(self.world.chargers[name]) == "W"
        self.station.fleet.notify(
            ocpp.Connected(name, "1.6", link.rebooted, takes_watts=takes_watts), self.now
        )
        link.rebooted = False
        self._statuses += [(one, one.status) for one in self.world.chargers[name].connectors.values()]
        self.disturb()

    def _hear(self, event):
        self._stay_busy(2)
        if event.change is Change.STARTED and event.connector.charger.errors.frozen:
            self.began_frozen.add(event.session)
        if event.change in (Change.STARTED, Change.STOPPED):
            self.links[event.connector.charger.id].queue.append((event.change, event.session))
        elif event.change is Change.STATUS and self.station:
            self._statuses.append((event.connector, event.connector.status))

    def _deliver(self, name, message):
        change, session = self.links[name].last_sent = message
        station, now = self.station, self.now
        if change is Change.STARTED:
            at = session.started + self.clock_error_s
            start = ocpp.Start(
                session.outlet, session.tag, session.start_register_kwh, str(session.started), at
            )
            session.transaction = station.fleet.start(start, now).transaction
            if session.ended is None and session.car.states_needs and session.car.departure < math.inf:
                station.state_needs(
                    session.outlet, session.wanted_kwh, session.car.departure + self.clock_error_s
                )
        else:
            register_kwh, at = (
                session.start_register_kwh + session.energy_kwh,
                session.ended + self.clock_error_s,
            )
            station.fleet.stop(
                ocpp.Stop(name, session.transaction, register_kwh, str(session.ended), at, session.reason),
                now,
            )
        station.ledger.commit()

    def _report_all(self):
        self._reported = self.world.now
        for connector in self.world.connectors:
            self._report(connector)

    def _report(self, connector):
        link, session = self.links[connector.charger.id], connector.session
        if link.connected and link.reports and session and session.transaction:
            report = connector.report()
            is_live = report.at >= link.newest_reading.get(connector.number, -math.inf)
            if is_live:
                link.newest_reading[connector.number] = report.at
            currents_a = report.currents_a if link.reports_currents else None
            reading = ocpp.Measured(
                connector.outlet,
                session.transaction,
                currents_a,
                report.power_kw,
                report.register_kwh,
                live=is_live,
            )
            self.station.fleet.notify(reading, self.now)

    def _read_devices(self):
        world, at, readings = self.world, self.now.mono, {}
        for name in self.site.meters:
            readings[name] = MeterReading(at, *world.meters[name].read())
        if world.pv:
            readings["pv"] = PvReading(at, world.pv.output_kw)
        if world.battery:
            revert_s = self.site.ocpp.lease_s + REVERT_MARGIN_S
            readings["battery"] = BatteryReading(at, world.battery.power_kw, world.battery.soc, revert_s)
        for name, reading in readings.items():
            if name not in self.dead_devices:
                self.station.read(name, reading)
