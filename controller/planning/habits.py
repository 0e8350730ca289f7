"""Estimates what a car will really take, and when it will really leave, from the most similar past visits."""

import zlib
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from controller.planning.situation import Car, Visit
from drivers.clock import DAY_S
from drivers.series import Array

MAX_VISITS = 6000
_NEIGHBOURS = 30
#: Before any history: a stay as a part of the stated one, and the stay and charging hours of a silent driver.
_STATED_STAYS = np.array([0.8, 0.9, 1.0, 1.0, 1.0, 1.1])
_SILENT_STAYS_H = np.array([0.5, 1.0, 2.0, 4.0, 7.0, 11.0])
_SILENT_CHARGING_H = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 4.0])
#: At a fast charger, drivers wait beside the car: it takes this much, and stays about as long as that needs.
_FAST_KW = 25.0
_FAST_KWH = np.array([15.0, 25.0, 35.0, 40.0, 50.0, 65.0])
_FAST_STAYS = np.array([1.0, 1.0, 1.1, 1.0, 1.3, 1.1])
#: Together these priors weigh as much as this many identical past visits, so that what a driver states is
#: never ignored.
_PRIOR_WEIGHT = 0.5
SAMPLES = _NEIGHBOURS + len(_STATED_STAYS)

#: The distance between two visits for each unit of difference in: the hour of arrival, weekend or not, the
#: date in seconds, and the logarithms of the power, the stated stay and the stated energy.
_SCALES = np.array([0.5, 0.5, 1 / (120 * DAY_S), 0.5, 1.5, 1.0])
#: Apps remember what a driver asked for, so the very same figure hints at the same driver.
_OTHER_FIGURE, _OTHER_DRIVER = 1.0, 2.0

_FIELDS = "arrival hour weekend stay_h kwh max_kw stated_h stated_kwh"
Rows = np.ndarray[tuple[int], np.dtype[np.void]]


class Guess(NamedTuple):
    """`SAMPLES` ways in which a session may end. Energies are of the whole session."""

    departure: Array
    energy_kwh: Array
    weight: Array  # sums to 1


def clock_time(utc: float, zone: tzinfo) -> tuple[float, bool]:
    """The local hour of the day, and whether the day is a Saturday or Sunday."""
    local = datetime.fromtimestamp(utc, zone)
    return local.hour + local.minute / 60, local.weekday() >= 5


class Habits:
    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._rows = np.zeros(MAX_VISITS, [(name, float) for name in _FIELDS.split()])
        #: What distances are measured on, a row for each feature, because contiguous rows are fast.
        self._features = np.zeros((len(_SCALES) + 1, MAX_VISITS))
        self._count = 0

    @property
    def visits(self) -> Rows:
        """The remembered visits, in no order. What a driver did not state is NaN."""
        return self._rows[: self._count]

    def learn(self, visit: Visit) -> None:
        if not visit.departure > visit.arrival or not visit.max_kw > 0 or not visit.delivered_kwh >= 0:
            return
        car = Car(
            "",
            visit.arrival,
            visit.max_kw,
            energy_kwh=visit.stated_kwh,
            departure=visit.stated_departure,
            driver=visit.driver,
        )
        kwh = visit.delivered_kwh if visit.satisfied else self._wanted_kwh(car, visit.delivered_kwh)
        stay_h = (visit.departure - visit.arrival) / 3600
        self._rows[self._count % MAX_VISITS] = (
            visit.arrival,
            *clock_time(visit.arrival, self._zone),
            stay_h,
            min(kwh, max(visit.max_kw * stay_h, visit.delivered_kwh)),
            visit.max_kw,
            *_statement(car),
        )
        self._features[:, self._count % MAX_VISITS] = self._features_of(car)
        self._count += 1

    def guess(self, car: Car) -> Guess:
        stated_h, stated_kwh = _statement(car)
        near, closeness = self._neighbours(car)
        stay_h, kwh = near["stay_h"], near["kwh"]
        prior_h, prior_kwh = _SILENT_STAYS_H, _SILENT_CHARGING_H * min(car.max_kw, 11.0)
        if car.max_kw > _FAST_KW:
            prior_h, prior_kwh = _FAST_STAYS * _FAST_KWH / car.max_kw, _FAST_KWH
        if stated_h > 0:
            # Drivers follow their routine as much as their stated time, so only half of the difference
            # between the stated stays is applied.
            stay_h = stay_h * np.sqrt(stated_h / near["stated_h"])
            prior_h = _STATED_STAYS * stated_h
        if stated_kwh > 0:
            kwh = kwh * stated_kwh / near["stated_kwh"]
            prior_kwh = np.full(len(prior_h), stated_kwh)
        unused = np.zeros(_NEIGHBOURS - len(near))
        weight = np.concatenate([closeness, unused, np.full(len(prior_h), _PRIOR_WEIGHT / len(prior_h))])
        return Guess(
            car.arrival + 3600 * np.concatenate([stay_h, unused, prior_h]),
            np.concatenate([kwh, unused, prior_kwh]),
            weight / weight.sum(),
        )

    def _wanted_kwh(self, car: Car, delivered_kwh: float) -> float:
        """Estimate what a car that left before it was full wanted, from similar visits that took more."""
        _, kwh, weight = self.guess(car)
        more = (kwh > delivered_kwh) & (weight > 0)
        return float(np.average(kwh[more], weights=weight[more])) if more.any() else delivered_kwh

    def _neighbours(self, car: Car) -> tuple[Rows, Array]:
        """The nearest visits among those that stated at least as much, and a weight up to 1 for each."""
        features = self._features_of(car)
        apart = np.abs(self._features[:, : self._count] - features[:, None])
        np.minimum(apart[0], 24 - apart[0], out=apart[0])
        told = np.flatnonzero(~np.isnan(features[:-1]))
        distance = _SCALES[told] @ apart[told] + _OTHER_FIGURE * (apart[-2] > 1e-6)
        if car.driver is not None:
            distance += _OTHER_DRIVER * (apart[-1] != 0)
        nearest = np.flatnonzero(~np.isnan(distance))
        if len(nearest) > _NEIGHBOURS:
            nearest = nearest[np.argpartition(distance[nearest], _NEIGHBOURS)[:_NEIGHBOURS]]
        return self._rows[nearest], np.exp(-distance[nearest])

    def _features_of(self, car: Car) -> Array:
        driver = np.nan if car.driver is None else zlib.crc32(car.driver.encode(errors="replace"))
        logs = np.log([max(car.max_kw, 0.1), *_statement(car)])
        return np.array([*clock_time(car.arrival, self._zone), car.arrival, *logs, driver])


def _statement(car: Car) -> tuple[float, float]:
    """The stated stay in hours and the stated energy; NaN for each that is missing."""
    stay_h = 0 if car.departure is None else (car.departure - car.arrival) / 3600
    return (
        stay_h if stay_h > 0 else np.nan,
        car.energy_kwh if car.energy_kwh and car.energy_kwh > 0 else np.nan,
    )
