"""The station with its tasks and recruits, against the simulator's physics in virtual time."""

import math

from controller.services.demand_response.recruiter import Recruiter
from controller.services.demand_response.reports import moment, report_of
from controller.services.demand_response.tasks import TaskList
from controller.services.reservations.schedule import BookingSchedule
from drivers import charger as ocpp
from drivers.mqtt.tasks import Order
from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.connectors import Change
from sim_hardware.equipment.profiles import Period
from stationd.station.neighbours import invite_neighbours
from tests.faults.rig import MONDAY, Rig, site_of

NOON = MONDAY + 12 * 3600
METER = {"address": "127.0.0.1:1", "worst_case_load_kw": 60}
BATTERY = {"address": "127.0.0.1:2", "capacity_kwh": 60, "power_kw": 20}
DC = {"kind": "dc", "max_power_kw": 30, "version": "2.1"}
RECRUITMENT = {
    "min_subsidy_per_kwh": 0.1,
    "max_subsidy_per_kwh": 0.6,
    "charging_price_per_kwh": 0.5,
    "waiting_per_min": 0.05,
    "energy_kwh": 5,
    "stay_min": 20,
}


def order(utc, name="t", kind="peak_shaving", after_s=0, lasts_s=1800, **terms):
    return Order(
        id=name, kind=kind, start=moment(utc + after_s), end=moment(utc + after_s + lasts_s), **terms
    )


def lender(utc, hours=6, **changes):
    usual = {"soc": 0.6, "target_soc": 0.8, "max_kw": 50, "discharge_kw": 50, "floor_soc": 0.1}
    return Car(departure=utc + hours * 3600, **usual | changes)


class TaskRig(Rig):
    """Ticks every second while a task is near. `trace` has (UTC, the site's true import) for each step."""

    def __init__(self, chargers=2, load_kw=0.0, path=None, start=NOON, **sections):
        site = {"max_current_a": 400} | sections.pop("site", {})
        self.trace, self.floors, self.invitations = [], {}, []
        super().__init__(
            site_of(chargers, site=site, **{"meter": METER} | sections), path, start, planning=True
        )
        self.set_load(load_kw)

    def set_load(self, load_kw):
        self.world.set_extra_load("building", self.world.balanced_a(load_kw))

    def boot(self):
        super().boot()
        self.task_list, self.schedule = (
            TaskList(self.station, self.now),
            BookingSchedule(self.station, self.now),
        )
        terms = self.site.demand_response.recruitment
        self.recruiter = terms and Recruiter(self.station, self.task_list, self.schedule, terms, self.now)
        if self.recruiter:
            self.recruiter.watchers.append(self.invitations.append)

    def with_neighbours(self):
        """In place of ReserveNow, their cars are plugged in when they are due."""

        def booked():
            recruit, announced = self.recruiter.recruits.active()[-1], self.world.arrivals.announced
            booking = self.recruiter.recruits.booking(recruit)
            self.at(recruit.arrival, lambda: self.plug(booking.outlet.charger, announced.pop(booking.tag)[1]))

        invite_neighbours(self.recruiter, lambda: self.world, lambda: self.now, booked)
        return self

    def submit(self, **terms):
        return self.task_list.submit(order(self.now.utc, **terms), "rest", self.now)[0]

    def report(self, task):
        return report_of(task, self.now.utc, self.task_list.plan)

    def mean_kw(self, since, until):
        steps = zip(self.trace, self.trace[1:], strict=False)
        kws = sum(kw * max(0, min(end, until) - max(start, since)) for (start, kw), (end, _) in steps)
        return kws / (until - since)

    def minutes_kw(self, since, until):
        return [self.mean_kw(at, at + 60) for at in range(int(since), int(until), 60)]

    def _next_tick(self):
        near = self.station and any(
            task.start < self.now.utc + 900 for task in self.task_list.open(self.now.utc)
        )
        return min(super()._next_tick(), self.world.now + 2 if near else math.inf)

    def _tick(self):
        super()._tick()
        self.schedule.review(self.now)
        self.task_list.step(self.now)
        if self.recruiter:
            self.recruiter.step(self.now)
        self.trace.append((self.world.now, self.world.site.power_kw))

    def _period(self, charger, step, phases):
        if step.current_a >= 0:
            return super()._period(charger, step, phases)
        total = step.power_kw * 1000 if charger.is_dc else step.current_a * charger.phases
        return Period(step.after_s, 0, setpoint=total, discharge_limit=total)

    def _connect(self, name):
        super()._connect(name)
        if self.links[name].connected and self.world.chargers[name].spec.bidirectional:
            self.station.fleet.notify(ocpp.Connected(name, "2.1", can_discharge=True), self.now)

    def _deliver(self, name, message):
        super()._deliver(name, message)
        change, session = message
        if change is Change.STARTED and (running := self.station.fleet.book.running.get(session.outlet)):
            car = session.car
            running.soc, running.capacity_kwh, running.discharge_kw = (
                car.soc,
                car.capacity_kwh,
                car.discharge_kw,
            )
            running.discharge_floor = self.floors.get(name, running.discharge_floor)

    def _report(self, connector):
        super()._report(connector)
        if connector.session and (running := self.station.fleet.book.running.get(connector.outlet)):
            running.soc = round(connector.car.soc, 2)
