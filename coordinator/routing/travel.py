"""Driving times from distance and a speed that depends on the time of day."""

import math
from collections.abc import Mapping
from typing import NamedTuple

_EARTH_RADIUS_KM = 6371.0
#: Roads are this much longer than the straight line.
DETOUR = 1.3


class Position(NamedTuple):
    latitude: float
    longitude: float


class Leg(NamedTuple):
    drive_s: float
    distance_km: float


def straight_km(a: Position, b: Position) -> float:
    north, east = math.radians(b.latitude - a.latitude), math.radians(b.longitude - a.longitude)
    shrink = math.cos(math.radians(a.latitude)) * math.cos(math.radians(b.latitude))
    chord = math.sin(north / 2) ** 2 + shrink * math.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(chord)))


def estimate_legs(origin: Position, places: Mapping[str, Position], speed_kmh: float) -> dict[str, Leg]:
    distances_km = {name: straight_km(origin, place) * DETOUR for name, place in places.items()}
    return {name: Leg(km / speed_kmh * 3600, km) for name, km in distances_km.items()}
