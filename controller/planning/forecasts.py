"""What each driver can expect, and why, if it is less than they asked for."""

from collections.abc import Callable

import numpy as np

from controller.planning.expectations import Expectations
from controller.planning.job import Job
from controller.planning.plan import Forecast
from controller.planning.problem import Problem
from controller.site.limits import Cause, Reason
from drivers.series import Array

_NOISE = 1e-3
#: A car this close to what it wants is not reported as falling short.
_SHORT_KWH = 0.1


def forecasts(
    job: Job,
    expectations: Expectations,
    edges: Array,
    problem: Problem,
    car_kw: Array,
    spare_kw: Array,
    site_reason: Callable[[int], Reason],
) -> dict[str, Forecast]:
    """A forecast for each car, by its id.

    The plan holds only what cars are expected to take. Where drivers asked for more, the forecast shares out
    the power that the plan leaves unused.
    """
    cars, now = job.situation.cars, job.situation.now
    if not cars:
        return {}
    arrival, departure, max_kw, wanted_kwh = np.array(
        [
            (
                car.arrival,
                car.departure if car.departure is not None and car.departure > now else guessed,
                car.max_kw,
                max((car.energy_kwh or 0) - car.delivered_kwh, 0) / car.efficiency or need_kwh,
            )
            for car, guessed, need_kwh in zip(
                cars, expectations.departure.tolist(), expectations.need_kwh.tolist(), strict=True
            )
        ]
    ).T
    plugged_s = np.minimum(edges[1:], departure[:, None]) - np.maximum(edges[:-1], arrival[:, None])
    most_kwh = max_kw[:, None] * np.maximum(plugged_s, 0) / 3600
    kwh = np.minimum(car_kw * problem.hours, most_kwh)
    # Energy that is planned after the stated departure, or wanted beyond the expected need, has to come from
    # the spare power.
    missing_kwh = np.maximum(wanted_kwh - kwh.sum(axis=1), 0)
    begun = (np.cumsum(kwh, axis=1) > _NOISE) | (kwh.sum(axis=1, keepdims=True) <= _NOISE)
    room_kwh = (most_kwh - np.maximum(kwh, 0)) * begun * (missing_kwh[:, None] > _NOISE)
    loads = _loads(job)
    room_kwh *= _fitting(loads, problem, np.maximum(car_kw, 0), room_kwh / problem.hours, spare_kw)
    kwh += np.diff(np.minimum(room_kwh.cumsum(axis=1), missing_kwh[:, None]), axis=1, prepend=0)
    totals = kwh.cumsum(axis=1)
    beyond_kwh = max_kw * np.maximum(departure - np.maximum(edges[-1], arrival), 0) / 3600
    coming_kwh = np.minimum(totals[:, -1] + beyond_kwh, wanted_kwh)
    last = np.minimum((totals < wanted_kwh[:, None] - _SHORT_KWH).sum(axis=1), len(problem.hours) - 1)
    done_at = np.minimum(edges[last + 1], departure)
    cost = kwh @ problem.buy_per_kwh

    def reason(index: int) -> Reason:
        possible_kwh = most_kwh[index].sum() + beyond_kwh[index]
        if wanted_kwh[index] - possible_kwh >= possible_kwh - coming_kwh[index]:
            return Reason(Cause.CHARGER)
        slot = int((most_kwh[index] - kwh[index]).argmax())
        for circuit, load in cars[index].loads:
            cause, headroom = job.situation.headroom[circuit]
            if loads[circuit] @ kwh[:, slot] / problem.hours[slot] > headroom - load * _SHORT_KWH:
                return cause
        return site_reason(slot)

    found = {}
    for index, (car, coming, wanted, leaves, done, price) in enumerate(
        zip(cars, *(one.tolist() for one in (coming_kwh, wanted_kwh, departure, done_at, cost)), strict=True)
    ):
        short = wanted - coming > _SHORT_KWH
        found[car.id] = Forecast(
            car.delivered_kwh + coming * car.efficiency,
            car.delivered_kwh + wanted * car.efficiency,
            leaves,
            None if short else done,
            price,
            reason(index) if short and car.energy_kwh is not None else None,
        )
    return found


def _loads(job: Job) -> Array:
    """The load per kW that each car puts on each circuit, with a row for each circuit."""
    loads = np.zeros((len(job.situation.headroom), len(job.situation.cars)))
    for index, car in enumerate(job.situation.cars):
        for circuit, load in car.loads:
            loads[circuit, index] += load
    return loads


def _fitting(by_circuit: Array, problem: Problem, car_kw: Array, more_kw: Array, spare_kw: Array) -> Array:
    """The part of `more_kw` that fits the site and each car's circuits, by car and slot."""
    fits: Array = np.ones_like(more_kw) * np.clip(spare_kw / np.maximum(more_kw.sum(axis=0), _NOISE), 0, 1)
    for loads, headroom in zip(by_circuit, problem.headroom, strict=True):
        part = np.clip((headroom - loads @ car_kw) / np.maximum(loads @ more_kw, _NOISE), 0, 1)
        fits[loads > 0] = np.minimum(fits[loads > 0], part)
    return fits
