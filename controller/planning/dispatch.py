"""A solution as a plan, with its directives for the guard."""

from dataclasses import dataclass, replace

import numpy as np

from controller.limits import Cause, Goal, Reason
from controller.planning.forecasts import forecasts
from controller.planning.jobs import Job
from controller.planning.model import Solution
from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.planning.situation import Car, Directive
from controller.planning.wishes import Wishes
from drivers.series import Array

_NOISE = 1e-3  # kW or kWh
#: Cars are alike if their departures and needs are this close.
_ALIKE_S, _ALIKE_SHARE = 600.0, 0.05
_FIRST, _SHARING = -2e6, -1e6  # ranks


def plan_of(job: Job, wishes: Wishes, edges: Array, problem: Problem, solution: Solution) -> Plan:
    cars = job.situation.cars
    peak_kw = np.full(len(problem.hours), np.inf)
    for peak in problem.peaks:
        billed = peak.window >= 0
        window = np.unique(peak.window[billed], return_inverse=True)[1]
        kwh = np.bincount(window, (solution.import_kw * problem.hours)[billed])
        peak_kw[billed] = max(peak.paid_kw, (kwh / np.bincount(window, problem.hours[billed])).max())
    car_kw = _evened(job, wishes, solution.car_kw[: len(cars)])
    reading = _Reading(job, wishes, edges, problem, solution, car_kw, peak_kw)
    spare_kw = (
        np.minimum(problem.import_limit_kw, peak_kw) - solution.import_kw + problem.pv_kw - solution.pv_kw
    )
    return Plan(
        made_at=job.situation.now,
        edges=edges,
        import_kw=solution.import_kw,
        cars_kw=solution.cars_kw,
        battery_kw=solution.charge_kw - solution.discharge_kw,
        pv_kw=solution.pv_kw,
        load_kw=problem.load_kw,
        price_per_kwh=problem.buy_per_kwh,
        car_kw={car.id: row for car, row in zip(cars, car_kw, strict=True)},
        peak_kw=float(peak_kw[0]) if problem.peaks else None,
        forecasts=forecasts(job, wishes, edges, problem, car_kw, spare_kw, reading.scarcity),
        directives=reading.directives(),
    )


def _is_silent(car: Car) -> bool:
    return car.energy_kwh is None and car.departure is None and not car.charge_now


def _evened(job: Job, wishes: Wishes, car_kw: Array) -> Array:
    """An LP serves one of two like cars and lets the other wait. Here they share, and the total stays."""
    cars, now = job.situation.cars, job.situation.now
    need_kwh, departure = wishes.need_kwh.tolist(), wishes.departure.tolist()
    groups: dict[object, list[list[int]]] = {}
    for index in np.argsort(wishes.departure, kind="stable").tolist():
        car = cars[index]
        if car.discharge_kw or car.arrival > now:
            continue
        kind = groups.setdefault((car.max_kw, car.loads, car.priority, car.charge_now), [])
        kind[:] = [
            group for group in kind if len(group) > 1 or departure[index] - departure[group[0]] <= _ALIKE_S
        ]
        for group in kind:
            close = abs(need_kwh[index] - need_kwh[group[0]]) <= _ALIKE_SHARE * need_kwh[index]
            if close and departure[index] - departure[group[0]] <= _ALIKE_S:
                group.append(index)
                break
        else:
            kind.append([index])
    evened = car_kw.copy()
    for group in (group for kind in groups.values() for group in kind if len(group) > 1):
        shared = np.outer(wishes.need_kwh[group] / wishes.need_kwh[group].sum(), car_kw[group].sum(axis=0))
        full = shared.max(axis=0) > cars[group[0]].max_kw
        evened[group] = np.where(full, car_kw[group].mean(axis=0), shared)
    return evened


@dataclass(frozen=True)
class _Reading:
    job: Job
    wishes: Wishes
    edges: Array
    problem: Problem
    solution: Solution
    car_kw: Array
    peak_kw: Array  # for each slot

    def directives(self) -> tuple[Directive, ...]:
        """For the first hour."""
        cars, edges = self.job.situation.cars, self.edges
        count = int(np.searchsorted(edges[:-1], edges[0] + 3600, side="right"))
        later_kwh = np.cumsum((np.abs(self.car_kw) * self.problem.hours)[:, ::-1], axis=1)[:, ::-1]
        later_kwh = np.column_stack([later_kwh[:, 1:], np.zeros(len(cars))])
        later_kwh += self.solution.shortfall_kwh[: len(cars), None]
        # Guesses tell cars apart only where waiting pays. Otherwise those who said nothing share equally.
        flat = np.ptp(self.problem.buy_per_kwh) == 0 and not self.problem.peaks
        ranks = {
            car.id: _FIRST if car.charge_now else _SHARING if flat and _is_silent(car) else laxity_h
            for car, laxity_h in zip(cars, self.wishes.laxity_h.tolist(), strict=True)
        }
        return tuple(self._directive(slot, ranks, later_kwh[:, slot].tolist()) for slot in range(count))

    def _directive(self, slot: int, ranks: dict[str, float], later_kwh: list[float]) -> Directive:
        start, end = self.edges[slot : slot + 2].tolist()
        car_kw, total_kw, waiting = {}, 0.0, False
        for car, mean_kw, latest, rest_kwh in zip(
            self.job.situation.cars,
            self.car_kw[:, slot].tolist(),
            self.wishes.latest.tolist(),
            later_kwh,
            strict=True,
        ):
            plugged_s = min(latest, end) - max(car.arrival, start)
            if plugged_s <= 0:
                continue
            power_kw = car.max_kw if car.charge_now else min(mean_kw * (end - start) / plugged_s, car.max_kw)
            total_kw += power_kw
            waiting |= power_kw < -_NOISE or (rest_kwh > _NOISE and power_kw < car.max_kw - _NOISE)
            if ranks[car.id] != _SHARING:
                car_kw[car.id] = max(power_kw, -car.discharge_kw) if abs(power_kw) > _NOISE else 0.0
        peak_kw = float(self.peak_kw[slot])
        directive = Directive(
            car_kw,
            ranks,
            cars_kw=total_kw if self._holds_back(slot, waiting) else None,
            reason=self.wish(slot),
            peak_kw=peak_kw if peak_kw < np.inf else None,
        )
        return self._with_sources(slot, directive)

    def _holds_back(self, slot: int, waiting: bool) -> bool:
        """Whether the cars must be kept below what the guard's own limits would let them take."""
        if self.wish(slot).cause not in (Cause.PRICE, Cause.PEAK):
            return True
        if not waiting or self._is_free():
            return False
        bound_kw = min(self.problem.import_limit_kw[slot], self.peak_kw[slot])
        return self.problem.battery is not None or bool(self.solution.import_kw[slot] < bound_kw - _NOISE)

    def _is_free(self) -> bool:
        """Nothing is gained by waiting."""
        return not (self.problem.targets or self.problem.peaks or self.problem.buy_per_kwh.any())

    def _with_sources(self, slot: int, directive: Directive) -> Directive:
        problem, solution = self.problem, self.solution
        import_kw = float(solution.import_kw[slot])
        battery_kw = float(solution.charge_kw[slot] - solution.discharge_kw[slot])
        holds = self._goal(slot) is not None or directive.reason.cause is Cause.FEEDER
        # At no import the plan is self-consumption, which the guard does better: it sees every cloud.
        follows = abs(import_kw) < _NOISE and abs(battery_kw) > _NOISE
        follows |= self._is_free() and bool(problem.pv_kw.any())
        export_kw = 0.0 if problem.sell_per_kwh[slot] < 0 else None
        curtails = solution.pv_kw[slot] < problem.pv_kw[slot] - _NOISE
        if curtails and (self._goal(slot) or problem.buy_per_kwh[slot] < 0):
            export_kw = -import_kw
        return replace(
            directive,
            battery_kw=None if problem.battery is None or follows else battery_kw,
            hold_import_kw=import_kw if holds else None,
            export_kw=export_kw,
        )

    def _goal(self, slot: int) -> Goal | None:
        return next(
            (goal for goal in self.job.situation.goals if goal.start <= self.edges[slot] < goal.end), None
        )

    def wish(self, slot: int) -> Reason:
        """Why power that the limits allow is not used."""
        start, agreement = float(self.edges[slot]), self.job.situation.agreement
        if goal := self._goal(slot):
            return goal.reason
        if agreement and agreement.import_kw.at(start) is not None:
            return Reason(Cause.FEEDER)
        if cap := next((cap for cap in self.job.rebounds if cap.start <= start < cap.end), None):
            return cap.reason
        return Reason(
            Cause.PEAK if self.solution.import_kw[slot] > self.peak_kw[slot] - _NOISE else Cause.PRICE
        )

    def scarcity(self, slot: int) -> Reason:
        """Why the site has no more power for a car that will fall short."""
        limit_kw = self.problem.import_limit_kw[slot]
        at_limit = self.solution.import_kw[slot] > limit_kw - _NOISE
        if not at_limit and (wish := self.wish(slot)).cause is not Cause.PRICE:
            return wish
        if not at_limit and self.peak_kw[slot] < limit_kw:
            return Reason(Cause.PEAK)
        value_per_kwh = self.job.terms.tariff.energy_value_per_kwh
        if value_per_kwh is not None and self.problem.buy_per_kwh[slot] > value_per_kwh:
            return Reason(Cause.PRICE)
        caps = (cap for cap in self.job.situation.caps if cap.start <= self.edges[slot] < cap.end)
        return next((cap.reason for cap in caps if cap.import_kw <= limit_kw), Reason(Cause.SITE))
