"""The routing study's town and drivers. Published parameters are marked; the rest is assumed."""

import math
from dataclasses import dataclass

import numpy as np

from coordinator.routing.travel import Leg, Position, estimate_legs
from coordinator.routing.vehicle import Vehicle

#: Published: requests a day, battery kWh with range in miles, the charger, the cap and the share.
REQUESTS = {"A": 721, "B": 682}
_CLASSES = ((40, 149), (62, 226), (66, 238), (33.5, 115), (42, 153), (28, 87))
CHARGER_KW = 62.5
MAX_WAIT_S = 15 * 60.0
SHARE = 0.2
#: The published revenue per request is about this price times our mean energy.
PRICE_PER_KWH = 0.15
SURCHARGE_PER_KWH = 0.05
VALUE_OF_TIME_PER_H = 10.0
#: Requests by hour of the day, in proportion: a car park that is busy through the working day.
_HOURLY = (1, 1, 1, 1, 1, 2, 8, 24, 46, 58, 60, 60, 60, 58, 56, 54, 52, 48, 38, 28, 18, 10, 5, 2)
_SPEED_KMH = (40,) * 7 + (25,) * 3 + (32,) * 6 + (25,) * 3 + (40,) * 5
#: A round town with the stations on a ring, so that they draw equal custom, as the published ones do.
_TOWN_RADIUS_KM, _RING_RADIUS_KM = 5.0, 3.0
_RING = ("A1", "B1", "A2", "B2", "A3", "B3")
#: Bays and arrival SoC were set so that the competing stations come near the published mean wait.
BAYS = dict.fromkeys(sorted(_RING), 9)


@dataclass(frozen=True)
class Driver:
    id: str
    operator: str
    asks_at: float
    vehicle: Vehicle
    legs: dict[str, Leg]
    #: Uniform in 0 to 1. Those below the study's stopping share leave rather than pay the surcharge.
    thrift: float


def operator_of(station: str) -> str:
    return station[0]


def _position(radius_km: float, turns: float) -> Position:
    degrees = radius_km / 111.195
    return Position(degrees * math.sin(turns * math.tau), degrees * math.cos(turns * math.tau))


def draw_drivers(seed: int) -> list[Driver]:
    """Both operators' drivers, anywhere in one town and with one daily rhythm, in the order they ask."""
    random = np.random.default_rng(seed)
    sites = {name: _position(_RING_RADIUS_KM, index / len(_RING)) for index, name in enumerate(_RING)}
    drivers = []
    for operator, count in REQUESTS.items():
        for number, hour in enumerate(random.choice(24, count, p=np.divide(_HOURLY, sum(_HOURLY))).tolist()):
            capacity_kwh, miles = _CLASSES[random.integers(len(_CLASSES))]
            soc, target_soc = random.uniform(0.15, 0.5), random.uniform(0.85, 0.95)
            vehicle = Vehicle(capacity_kwh, soc, target_soc, kwh_per_km=capacity_kwh / miles / 1.609)
            origin = _position(_TOWN_RADIUS_KM * math.sqrt(random.random()), random.random())
            legs = estimate_legs(origin, sites, _SPEED_KMH[hour])
            asks_at = (hour * 60 + int(random.integers(60))) * 60.0
            drivers.append(Driver(f"{operator}{number}", operator, asks_at, vehicle, legs, random.random()))
    return sorted(drivers, key=lambda driver: driver.asks_at)
