"""Turns the model's solution into a plan, with its directives for the guard."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from controller.planning.expectations import Expectations
from controller.planning.forecasts import forecasts
from controller.planning.job import Job
from controller.planning.model import Solution
from controller.planning.plan import Plan, Steering
from controller.planning.problem import Mask, Problem
from controller.planning.situation import Car
from controller.site.limits import Cause, Reason
from drivers.series import Array

_NOISE = 1e-3  # kW or kWh
#: Cars are alike if their departures and needs are this close.
_ALIKE_S, _ALIKE_SHARE = 600.0, 0.05
_FIRST, _SHARING = -2e6, -1e6  # ranks
_PRICE, _PEAK, _FEEDER = Reason(Cause.PRICE), Reason(Cause.PEAK), Reason(Cause.FEEDER)


def plan_of(job: Job, expectations: Expectations, edges: Array, problem: Problem, solution: Solution) -> Plan:
    cars = job.situation.cars
    peak_kw = np.full(len(problem.hours), np.inf)
    for peak, level_kw in zip(problem.peaks, solution.peak_kw, strict=True):
        peak_kw[peak.window >= 0] = level_kw
    car_kw = _evened(job, expectations, problem.hours, solution.car_kw[: len(cars)])
    reader = _SolutionReader(job, expectations, edges, problem, solution, car_kw, peak_kw)
    steering = reader.steering()
    spare_kw = (
        np.minimum(problem.import_limit_kw, peak_kw) - solution.import_kw + problem.pv_kw - solution.pv_kw
    )
    spare_kw[~np.isnan(steering.hold_import_kw)] = 0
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
        forecasts=forecasts(
            job,
            expectations,
            edges,
            problem,
            car_kw,
            spare_kw,
            lambda slot: reader.scarcity(slot, steering.reasons[slot]),
        ),
        steering=steering,
    )


def _is_silent(car: Car) -> bool:
    return car.energy_kwh is None and car.departure is None


def _evened(job: Job, expectations: Expectations, hours: Array, car_kw: Array) -> Array:
    """Share power evenly between similar cars, keeping their total.

    Left alone, an LP would serve one of two similar cars and let the other wait.
    """
    cars, now = job.situation.cars, job.situation.now
    need_kwh, departure = expectations.need_kwh.tolist(), expectations.departure.tolist()
    groups: list[list[int]] = []
    for index in sorted(range(len(cars)), key=departure.__getitem__):
        car = cars[index]
        if car.discharge_kw or car.arrival > now:
            continue
        recent = takewhile(lambda group: departure[index] - departure[group[0]] <= _ALIKE_S, reversed(groups))  # noqa: B023
        for group in recent:
            close = abs(need_kwh[index] - need_kwh[group[0]]) <= _ALIKE_SHARE * need_kwh[index]
            if close and _kind(car) == _kind(cars[group[0]]):
                group.append(index)
                break
        else:
            groups.append([index])
    evened = car_kw.copy()
    for group in (group for group in groups if len(group) > 1):
        mean_kw, more_kwh = (
            car_kw[group].mean(axis=0),
            expectations.need_kwh[group] - expectations.need_kwh[group].mean(),
        )
        # The small differences in need go where a car can take both more and less.
        leeway_kw = np.minimum(mean_kw, cars[group[0]].max_kw - mean_kw)
        if np.abs(more_kwh).max() < (leeway_kwh := leeway_kw @ hours):
            evened[group] = mean_kw + np.outer(more_kwh, leeway_kw / leeway_kwh)
    return evened


def _kind(car: Car) -> tuple[object, ...]:
    return car.max_kw, car.loads, car.priority, car.charge_now


@dataclass(frozen=True)
class _SolutionReader:
    job: Job
    expectations: Expectations
    edges: Array
    problem: Problem
    solution: Solution
    car_kw: Array
    peak_kw: Array  # for each slot

    def steering(self) -> Steering:
        problem, solution, import_kw = self.problem, self.solution, self.solution.import_kw
        # Rank cars by guessed departures only where waiting saves money. Otherwise, cars whose drivers stated
        # nothing share equally.
        flat = not problem.peaks and bool((problem.buy_per_kwh == problem.buy_per_kwh[0]).all())
        ranks = {
            car.id: _FIRST if car.charge_now else _SHARING if flat and _is_silent(car) else laxity_h
            for car, laxity_h in zip(
                self.job.situation.cars, self.expectations.laxity_h.tolist(), strict=True
            )
        }
        power_kw, waiting = self._powers()
        reasons, holds, shaped = self._causes()
        free = not (problem.targets or problem.peaks or problem.buy_per_kwh.any())
        # Where a limit or the peak binds, the guard holds it by itself, and passes on what a car leaves.
        bound = import_kw > np.minimum(problem.import_limit_kw, self.peak_kw) - _NOISE
        holds_back = shaped | (waiting & (not free) & (~bound | (problem.battery is not None)))
        cars_kw = np.where(holds_back, np.nansum(power_kw, axis=0), np.nan)
        power_kw[[rank == _SHARING for rank in ranks.values()]] = np.nan

        # With no import, the plan is self-consumption, which the guard does better: it sees every cloud.
        battery_kw = solution.charge_kw - solution.discharge_kw
        follows = (np.abs(import_kw) < _NOISE) & (np.abs(battery_kw) > _NOISE)
        battery_kw[follows | (problem.battery is None) | (free and bool(problem.pv_kw.any()))] = np.nan
        curtails = (solution.pv_kw < problem.pv_kw - _NOISE) & (holds | (problem.buy_per_kwh < 0))
        return Steering(
            ranks,
            power_kw,
            reasons,
            cars_kw,
            battery_kw,
            hold_import_kw=np.where(holds, import_kw, np.nan),
            peak_kw=np.where(self.peak_kw < np.inf, self.peak_kw, np.nan),
            export_kw=np.where(curtails, -import_kw, np.where(problem.sell_per_kwh < 0, 0.0, np.nan)),
        )

    def _powers(self) -> tuple[Array, Mask]:
        """Each car's power while it is plugged in, and the slots in which some car is held back."""
        cars, edges, hours = self.job.situation.cars, self.edges, self.problem.hours
        arrival, max_kw, discharge_kw, hurried = (
            np.array([(car.arrival, car.max_kw, car.discharge_kw, car.charge_now) for car in cars])
            .reshape(-1, 4)
            .T[:, :, None]
        )
        plugged_h = (
            np.minimum(edges[1:], self.expectations.latest[:, None]) - np.maximum(edges[:-1], arrival)
        ) / 3600
        kwh = self.car_kw * hours
        power_kw = np.where(hurried, max_kw, kwh / np.where(plugged_h > 0, plugged_h, np.nan))
        power_kw = np.minimum(np.maximum(power_kw, -discharge_kw), max_kw) * (np.abs(power_kw) > _NOISE)
        moved_kwh = np.abs(kwh).cumsum(axis=1)
        later_kwh = moved_kwh[:, -1:] - moved_kwh + self.solution.shortfall_kwh[: len(cars), None]
        waits = (power_kw < 0) | ((later_kwh > _NOISE) & (power_kw < max_kw - _NOISE))
        return power_kw, waits.any(axis=0)

    def _causes(self) -> tuple[list[Reason], Mask, Mask]:
        """For each slot: why power is left unused, and two masks.

        The first marks slots whose import is held to a goal or an agreement. The second also includes slots
        under a rebound cap.
        """
        situation, starts = self.job.situation, self.edges[:-1]
        reasons = [
            _PEAK if high else _PRICE for high in (self.solution.import_kw > self.peak_kw - _NOISE).tolist()
        ]
        held = [(goal.reason, (goal.start <= starts) & (starts < goal.end)) for goal in situation.goals]
        if situation.agreement:
            held.insert(0, (_FEEDER, ~np.isnan(situation.agreement.import_kw.means(self.edges))))
        rebounds = [(cap.reason, (cap.start <= starts) & (starts < cap.end)) for cap in self.job.rebounds]
        holds, shaped = np.zeros((2, len(starts)), dtype=bool)
        for reason, slots in rebounds + held:
            shaped |= slots
            reasons = [reason if inside else other for inside, other in zip(slots, reasons, strict=True)]
        for _, slots in held:
            holds |= slots
        return reasons, holds, shaped

    def scarcity(self, slot: int, cause: Reason) -> Reason:
        """Why the site has no more power for a car that will fall short."""
        limit_kw = self.problem.import_limit_kw[slot]
        at_limit = self.solution.import_kw[slot] > limit_kw - _NOISE
        value_per_kwh = self.job.terms.tariff.energy_value_per_kwh
        too_dear = value_per_kwh is not None and self.problem.buy_per_kwh[slot] > value_per_kwh
        if not at_limit and (cause != _PRICE or too_dear):
            return cause
        if self.peak_kw[slot] < limit_kw - _NOISE:
            return _PEAK
        site_kw = self.job.terms.connection.limit_kw - _NOISE
        caps = (cap for cap in self.job.situation.caps if cap.start <= self.edges[slot] < cap.end)
        return next((cap.reason for cap in caps if cap.import_kw <= limit_kw < site_kw), Reason(Cause.SITE))
