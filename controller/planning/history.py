"""The last weeks of a site, and what they say about the next day: arrivals, building load and PV."""

from collections import deque
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.ledger.quarter import Quarter
from controller.planning.habits import Rows, clock_time
from controller.planning.problem import Indices
from drivers.clock import DAY_S, QUARTER_S
from drivers.series import Array, Series

DAYS = 28
_QUARTERS = round(DAY_S / QUARTER_S)
#: A past day's weight halves with each such span of age.
_LOAD_HALF_LIFE_S, _PV_HALF_LIFE_S = 10 * DAY_S, 3 * DAY_S
#: Hours that bring less than this part of a day's energy are not worth a place in the model.
_RARE = 0.01
#: A busier day is solved on a sample of its cars, scaled up.
_MOST_STAYS = 300


class Stay(NamedTuple):
    """One car, or a group of cars, whose times and energy are taken as certain."""

    arrival: float
    departure: float
    energy_kwh: float
    max_kw: float


class ArrivalGroup(NamedTuple):
    """The cars that usually arrive within one hour, from `start`."""

    start: float
    stay: Stay


@dataclass(frozen=True)
class PastDay:
    """24 hours of the site. A stay that crosses either end brings its share of the energy."""

    start: float
    stays: tuple[Stay, ...]
    series: dict[str, Series]  # "load" and "pv", where they were measured


class Quarters:
    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._rows: deque[tuple[float, ...]] = deque(maxlen=(DAYS + 2) * _QUARTERS)

    def learn(self, quarter: Quarter) -> None:
        if self._rows and quarter.start <= self._rows[-1][0]:  # the clock stepped back
            self._rows = deque((row for row in self._rows if row[0] < quarter.start), self._rows.maxlen)
        measured = (np.nan if kw is None else kw for kw in (quarter.load_kw, quarter.pv_kw))
        self._rows.append((quarter.start, quarter.import_kw, *measured, self._bin(quarter.start)))

    def highest_import_kw(self, since: float) -> float:
        highest_kw = 0.0
        for start, import_kw, *_ in reversed(self._rows):
            if start < since:
                break
            highest_kw = max(highest_kw, import_kw)
        return highest_kw

    def measured(self) -> dict[str, Series]:
        if not self._rows:
            return {}
        start, _, load_kw, pv_kw, _ = np.array(self._rows).T
        edges = np.union1d(start, start + QUARTER_S)
        found = {}
        for name, known in (("load", load_kw), ("pv", pv_kw)):
            values = np.full(len(edges) - 1, np.nan)
            values[np.searchsorted(edges, start)] = known
            found[name] = Series(edges, values)
        return found

    def usual(self, edges: Array) -> dict[str, Series]:
        """The usual load and PV in each quarter-hour between `edges`, from the same time on similar days."""
        if not self._rows:
            return {}
        start, _, load_kw, pv_kw, bins = np.array(self._rows).T
        past, coming = bins.astype(int), np.array([self._bin(edge) for edge in edges[:-1].tolist()])
        age_s = start[-1] - start
        weight = 0.5 ** (age_s / _LOAD_HALF_LIFE_S)
        like_days = _means(past, load_kw, weight)[coming]
        any_day = _means(past % _QUARTERS, load_kw, weight)[coming % _QUARTERS]
        # PV is grouped by UTC time of day, because the sun ignores summer time.
        sun = _means(_utc_bin(start), pv_kw, 0.5 ** (age_s / _PV_HALF_LIFE_S))[_utc_bin(edges[:-1])]
        usual = {"load": np.where(np.isnan(like_days), any_day, like_days), "pv": sun}
        return {name: Series(edges, values) for name, values in usual.items() if (values > 0).any()}

    def _bin(self, utc: float) -> int:
        hour, weekend = clock_time(utc, self._zone)
        return int(hour * 4) + _QUARTERS * weekend


def _utc_bin(times: Array) -> Indices:
    return (times % DAY_S // QUARTER_S).astype(np.intp)


def _means(bins: Indices, values: Array, weight: Array) -> Array:
    total = np.bincount(bins, weight * ~np.isnan(values), 2 * _QUARTERS)
    return np.bincount(bins, weight * np.nan_to_num(values), 2 * _QUARTERS) / np.where(
        total > 0, total, np.nan
    )


def continued(prices: Series, now: float) -> Series:
    """Prices for the next days. An unpublished one is that of the day before, or else the mean of the known.

    Otherwise the tariff's fixed price would fill in, and every car would wait for it if it is lower.
    """
    edges = now // QUARTER_S * QUARTER_S + QUARTER_S * np.arange(-_QUARTERS, 4 * _QUARTERS + 1)
    if not len(prices.values) or np.isnan(known := prices.means(edges)).all():
        return prices
    days = known.reshape(-1, _QUARTERS)
    for before, day in pairwise(days):
        np.copyto(day, before, where=np.isnan(day))
    return Series(edges, np.where(np.isnan(known), np.nanmean(known), known))


def quietest_hour(visits: Rows) -> int:
    """The local hour at which the fewest cars are plugged in: the best place to cut time into days."""
    since_h = (np.arange(24)[:, None] - visits["hour"]) % 24
    return int((since_h < visits["stay_h"]).sum(axis=1).argmin())


def past_day(start: float, visits: Rows, measured: dict[str, Series]) -> PastDay:
    arrival = np.maximum(visits["arrival"], start)
    departure = np.minimum(visits["arrival"] + 3600 * visits["stay_h"], start + DAY_S)
    kwh = visits["kwh"] * (departure - arrival) / 3600 / visits["stay_h"]
    stays = np.column_stack([arrival, departure, kwh, visits["max_kw"]])[kwh > 0]
    if len(stays) > _MOST_STAYS:
        sample = stays[np.argsort(stays[:, 0])][:: len(stays) // _MOST_STAYS + 1]
        scale = stays[:, 2].sum() / sample[:, 2].sum()
        stays = sample * [1, 1, scale, scale]
    edges = start + QUARTER_S * np.arange(_QUARTERS + 1)
    series = {name: Series(edges, values.means(edges)) for name, values in measured.items()}
    return PastDay(start, tuple(Stay(*row) for row in stays.tolist()), series)


def arrival_groups(visits: Rows, days: int, midnight: float) -> list[ArrivalGroup]:
    """The arrivals of an average one of `days` days, moved to the day that starts at `midnight`."""
    found = []
    hours, total_kwh = visits["hour"].astype(int), visits["kwh"].sum()
    for hour in np.unique(hours).tolist():
        cars = np.sort(visits[hours == hour], order="stay_h")
        part = cars["kwh"].sum() / max(total_kwh, 1e-9)
        if part < _RARE:
            continue
        # In a busy hour, short and long stays form separate groups, because their mean would fit neither.
        for group in np.array_split(cars, 2 if part > 10 * _RARE else 1):
            if kwh := float(group["kwh"].sum()):
                arrival = midnight + 3600 * float(np.average(group["hour"], weights=group["kwh"]))
                stay_s = 3600 * float(np.average(group["stay_h"], weights=group["kwh"]))
                stay = Stay(arrival, arrival + stay_s, kwh / days, float(group["max_kw"].sum()) / days)
                found.append(ArrivalGroup(midnight + 3600 * hour, stay))
    return found
