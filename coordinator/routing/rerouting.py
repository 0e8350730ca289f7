"""Driving-time bands, and what becomes of a car that its band has no power for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from coordinator.routing.travel import Leg


def is_idle(approaching: int, free_bays: int) -> bool:
    """Room for everybody on the way, and for one more."""
    return approaching < free_bays


@dataclass(frozen=True, slots=True)
class DeferredCar:
    """A car that was not admitted."""

    drive_min: float
    #: At its station, if it stays for the next band.
    wait_min: float
    patience_min: float
    range_km: float
    #: To the other stations.
    legs: Mapping[str, Leg]


def reroute(car: DeferredCar, idle: Collection[str], incentive_min: float) -> str | None:
    """The nearest idle station in range, if patience is at its end and the move saves `incentive_min`.

    None is the temporal shift: the car stays, and asks again in the next band.
    """
    if car.wait_min < car.patience_min:
        return None
    reachable = [name for name, leg in car.legs.items() if name in idle and leg.distance_km <= car.range_km]
    nearest = min(reachable, key=lambda name: car.legs[name].drive_s, default=None)
    if nearest is None or car.drive_min + car.wait_min <= car.legs[nearest].drive_s / 60 + incentive_min:
        return None
    return nearest
