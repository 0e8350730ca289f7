"""Turns what is known and guessed about each car into its need, deadline and costs in the model."""

from dataclasses import dataclass

import numpy as np

from controller.planning.habits import SAMPLES
from controller.planning.job import Job
from controller.planning.problem import Mask, Problem, Vehicle
from controller.planning.situation import Car
from controller.planning.slots import span
from drivers.series import Array

#: Fallback guesses: a car may always stay, and charge, for this many more hours. So a car that outstays every
#: guess is still planned for.
_MORE_H = np.array([0.5, 1.0, 2.0, 4.0])
_MORE_CHARGING_H = np.array([0.25, 0.25, 0.5, 1.0])
_MORE_WEIGHT = 0.005
#: A car's plan ends when the chance that it has left reaches the first value. If drivers are served at any
#: cost, that risk cannot be weighed against a demand charge, so the lower second value applies. The plan
#: never ends before the stated departure.
_GONE, _GONE_AT_ANY_COST = 0.97, 0.4
#: Real cars taper and react late, so even a certain departure is treated as perhaps this much earlier.
_SPARE_S, _SPARE_WEIGHT = 900.0, 0.1
#: A kWh that comes after the car has left costs this many times its value, or the dearest price.
_LATE_FACTOR = 2.5
#: Breaks ties in favour of early charging: a part of the mean price, for each hour.
_DELAY_SHARE = 5e-4
_PRIORITY_STEP, _PRIORITY_RANGE = 4.0, 100.0
_CAR_WEAR = 0.1  # of the dearest price, so that cars are not cycled for nothing


@dataclass(frozen=True)
class Expectations:
    """The planner's estimates of energy and departure. Each array has a row for each car of the situation."""

    need_kwh: Array  # what it is expected to draw from now on
    departure: Array  # expected
    latest: Array
    certain: Mask
    laxity_h: Array
    #: Moments by which `need_kwh` must be in, and the chance of each.
    deadlines: Array
    chances: Array


def expectations_of(job: Job) -> Expectations:
    cars, now = job.situation.cars, job.situation.now
    start, max_kw, delivered_kwh = (
        np.array([(max(car.arrival, now), max(car.max_kw, 1e-3), car.delivered_kwh) for car in cars])
        .reshape(-1, 3)
        .T[:, :, None]
    )
    leaves, kwh, weight = np.array(job.guesses).reshape(-1, 3, SAMPLES).transpose(1, 0, 2)
    leaves = np.hstack([leaves, start + 3600 * _MORE_H])
    kwh = np.hstack([kwh - delivered_kwh, max_kw * _MORE_CHARGING_H])
    weight = np.hstack([weight, np.full((len(cars), len(_MORE_H)), _MORE_WEIGHT)])
    # The fallback guesses gain weight only as the learned ones are ruled out.
    chances, energy_chances = _given(weight, leaves > start), _given(weight, kwh > 0)
    need_kwh = np.maximum((energy_chances * kwh).sum(axis=1), max_kw[:, 0] * _MORE_CHARGING_H[0])
    # A car that takes more than expected needs the time for that, too.
    deadlines = leaves - 3600 * np.maximum(kwh - need_kwh[:, None], 0) / max_kw
    order = np.argsort(leaves, axis=1)
    tariff = job.terms.tariff
    gone = _GONE_AT_ANY_COST if tariff.demand_charge_per_kw and not tariff.energy_value_per_kwh else _GONE
    last = (np.take_along_axis(chances, order, 1).cumsum(axis=1) < gone).sum(axis=1)
    latest = np.take_along_axis(leaves, order, 1)[np.arange(len(cars)), last]
    latest = np.maximum(latest, [car.departure or now for car in cars])
    departure = (chances * leaves).sum(axis=1)

    certain = np.zeros(len(cars), dtype=bool)
    for index, car in enumerate(cars):
        if car.certain and car.energy_kwh is not None and car.energy_kwh > car.delivered_kwh:
            need_kwh[index] = car.energy_kwh - car.delivered_kwh
        elif car.discharge_kw and car.energy_kwh is not None:
            need_kwh[index] = max(car.energy_kwh - car.delivered_kwh, 0)
        # A car that discharges is planned for its stated departure, since that is what the driver agreed to.
        if (car.certain or car.discharge_kw) and car.departure is not None and car.departure > now:
            certain[index] = True
            latest[index] = departure[index] = deadlines[index] = car.departure
            deadlines[index, 0] -= _SPARE_S
            chances[index] = 0
            chances[index, :2] = _SPARE_WEIGHT, 1 - _SPARE_WEIGHT
    need_kwh /= [car.efficiency for car in cars]
    laxity_h = (departure - start[:, 0]) / 3600 - need_kwh / max_kw[:, 0]
    return Expectations(need_kwh, departure, latest, certain, laxity_h, deadlines, chances)


def _given(weight: Array, possible: Mask) -> Array:
    kept = weight * possible
    kept[:, SAMPLES:] *= np.maximum(1 - 5 * kept[:, :SAMPLES].sum(axis=1, keepdims=True), 0)
    given: Array = kept / kept.sum(axis=1, keepdims=True)
    return given


def price_scale(problem: Problem) -> float:
    """The highest price. Other aims are weighed against it, so that they work in any currency."""
    return float(np.abs(problem.buy_per_kwh).max()) or 0.1


def delay_cost_per_kwh_h(problem: Problem) -> float:
    return _DELAY_SHARE * (float(np.abs(problem.buy_per_kwh).mean()) or price_scale(problem))


def vehicles_of(job: Job, expectations: Expectations, edges: Array, site: Problem) -> list[Vehicle]:
    cars, times = job.situation.cars, edges.tolist()
    value, scale, delay_cost = job.terms.value_per_kwh(site), price_scale(site), delay_cost_per_kwh_h(site)
    late = _lateness(expectations, edges)
    # A risk never outweighs the loss itself, so a late kWh is still better than none.
    worth = np.maximum(value - site.buy_per_kwh, 0)
    loss = _LATE_FACTOR * max(scale, job.terms.tariff.energy_value_per_kwh or 0)
    risk = worth * (1 - np.exp(-loss * late / np.maximum(worth, 1e-9)))
    weights = _priorities(cars)
    vehicles = []
    for index, car in enumerate(cars):
        latest, need_kwh = float(expectations.latest[index]), float(expectations.need_kwh[index])
        start, weight = max(car.arrival, times[0]), weights[car.priority]
        slots = span(times, start, latest)
        if latest > max(times[-1], start):
            need_kwh *= max(times[-1] - start, 0) / (latest - start)
        own = slice(slots.first, slots.end)
        car_value, car_risk = value * weight, risk[index, own] * weight
        if car.charge_now:
            car_value = max(value, site.penalty_per_kwh) * max(weights.values()) * _PRIORITY_STEP
            waited = np.arange(slots.end - slots.first)
            car_risk = 0.9 * car_value * waited / (waited + 8)
        wear_per_kwh = _CAR_WEAR * scale
        if car.recruited_kwh is not None:
            # The recruit who is nearest done goes first, which keeps the waiting short.
            turn = _CAR_WEAR * scale * (1 - 1 / (1 + abs(car.recruited_kwh)))
            car_risk, wear_per_kwh = np.full(len(car_risk), turn), turn
        stay_h = max(float(expectations.departure[index]) - start, 60) / 3600
        urgency = min(float(expectations.need_kwh[index]) / (stay_h * max(car.max_kw, 1e-3)), 1.0)
        vehicles.append(
            Vehicle(
                car.id,
                slots.first,
                slots.end,
                car.max_kw,
                need_kwh if car.recruited_kwh is None else min(car.recruited_kwh, 0.0),
                room_kwh=need_kwh if car.recruited_kwh is None else max(car.recruited_kwh, 0.0),
                discharge_kw=car.discharge_kw if expectations.certain[index] and not car.charge_now else 0.0,
                spare_kwh=car.spare_kwh,
                value_per_kwh=car_value,
                delay_per_kwh_h=delay_cost
                * weight
                * (1 + 1 / (1 + max(float(expectations.laxity_h[index]), 0))),
                wear_per_kwh=wear_per_kwh,
                risk_per_kwh=car_risk,
                first_share=slots.first_share,
                last_share=slots.last_share,
                loads=car.loads,
                urgency=0.0 if car.charge_now else urgency,
            )
        )
    return vehicles


def _lateness(expectations: Expectations, edges: Array) -> Array:
    """By car and slot: the chance that energy comes too late, given that it is not too late already."""
    count = min(int(edges.searchsorted(expectations.latest.max(initial=0))) + 1, len(edges))
    middles = (edges[: count - 1] + np.minimum(edges[1:count], expectations.latest[:, None])) / 2
    late = np.zeros((len(middles), len(edges) - 1))
    late[:, : count - 1] = (
        expectations.chances[:, None] @ (expectations.deadlines[:, :, None] < middles[:, None])
    )[:, 0]
    given: Array = (late - late[:, :1]).clip(0) / np.maximum(1 - late[:, :1], 0.05)
    return given


def _priorities(cars: tuple[Car, ...]) -> dict[int, float]:
    """A weight for each priority in use. Only their order matters."""
    levels = sorted({car.priority for car in cars})
    step = min(_PRIORITY_STEP, _PRIORITY_RANGE ** (1 / max(len(levels) - 1, 1)))
    return {level: step**rank for rank, level in enumerate(levels)}
