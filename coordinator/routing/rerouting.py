"""Whether a car that has to wait at its station should be sent to another one."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from coordinator.routing.travel import Leg


def is_idle(approaching: int, free_bays: int) -> bool:
    """Whether a station has bays for all the cars on their way to it, and for one more."""
    return approaching < free_bays


@dataclass(frozen=True, slots=True)
class DeferredCar:
    """A car that was not admitted."""

    drive_min: float
    #: Its wait if it stays at its station for the next interval.
    wait_min: float
    patience_min: float
    range_km: float
    #: The drives to the other stations.
    legs: Mapping[str, Leg]


def reroute(car: DeferredCar, idle: Collection[str], incentive_min: float) -> str | None:
    """The nearest idle station in range, if the wait reaches the driver's patience.

    The move must save more than `incentive_min`. Zhang et al. (2020) call it the spatial shift. None is their
    temporal shift: the car stays, and asks again in the next interval.
    """
    if car.wait_min < car.patience_min:
        return None
    reachable = [name for name, leg in car.legs.items() if name in idle and leg.distance_km <= car.range_km]
    nearest = min(reachable, key=lambda name: car.legs[name].drive_s, default=None)
    if nearest is None or car.drive_min + car.wait_min <= car.legs[nearest].drive_s / 60 + incentive_min:
        return None
    return nearest
