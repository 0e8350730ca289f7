"""The baseline: stations compete on price, and drivers choose without knowing the queues."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from stationd.studies.routing_city import PRICE_PER_KWH, Driver
from stationd.studies.routing_world import TICK_S, Site, Trip

#: Prices hold for half an hour, and may be cut by up to a quarter.
_PERIOD_S = 1800
PRICE_SHARES = (1.0, 0.95, 0.9, 0.85, 0.8, 0.75)
Array = NDArray[np.float64]


def _choices(distance_km: Array, prices: Array) -> NDArray[np.intp]:
    """Distance and price weigh the same, each as a share of its largest value."""
    scores = distance_km / distance_km.max(axis=1, keepdims=True) + prices / prices.max()
    return np.asarray(scores.argmin(axis=1))


def settle_prices(distance_km: Array, energy_kwh: Array, shares: Sequence[float]) -> tuple[Array, bool]:
    """Stations answer each other in turn. True at an equilibrium; False if their answers run in a cycle."""
    prices = np.ones(distance_km.shape[1])
    seen = set()
    while tuple(prices) not in seen:
        seen.add(before := tuple(prices))
        for station in range(len(prices)):
            revenues = []
            for prices[station] in shares:
                won = _choices(distance_km, prices) == station
                revenues.append(prices[station] * energy_kwh[won, station].sum())
            prices[station] = shares[int(np.argmax(revenues))]
    return prices, tuple(prices) == before


def compete(
    drivers: Sequence[Driver], sites: Mapping[str, Site], shares: Sequence[float] = PRICE_SHARES
) -> tuple[list[Trip], float]:
    """Returns every trip, and the share of half-hours in which the prices cycle instead of settling."""
    names, trips, cycles = list(sites), [], []
    for _, group in groupby(drivers, lambda driver: driver.asks_at // _PERIOD_S):
        options = [[Trip.to(name, driver, PRICE_PER_KWH) for name in names] for driver in group]
        distance_km = np.array([[one.driver.legs[one.station].distance_km for one in row] for row in options])
        energy_kwh = np.array([[one.vehicle.energy_kwh for one in row] for row in options])
        prices, settled = settle_prices(distance_km, energy_kwh, shares)
        cycles.append(not settled)
        for row, station in zip(options, _choices(distance_km, prices), strict=True):
            row[station].price_per_kwh *= float(prices[station])
            trips.append(row[station])
    for name, site in sites.items():
        _serve(deque(sorted((t for t in trips if t.station == name), key=lambda t: t.arrival)), site)
    return trips, sum(cycles) / len(cycles)


def _serve(queue: deque[Trip], site: Site) -> None:
    now = 0.0
    while queue or site.charging:
        for bay in site.bays:
            if (trip := site.charging.get(bay)) and trip.done:
                site.unplug(bay, now).paid = trip.delivered_kwh * trip.price_per_kwh
            if bay not in site.charging and queue and queue[0].arrival <= now:
                site.plug_in(bay, queue.popleft(), now)
        site.tick()
        now += TICK_S
