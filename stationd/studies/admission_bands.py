"""Approaching cars, band by band: admitted, put off to the next band, or sent to another station."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from controller.services.reservations.bidder import Bidder
from coordinator.admission.sorter import Sorter
from coordinator.routing.shifts import Refused, band_of, is_idle, spatial_shift
from coordinator.routing.travel import Leg
from coordinator.routing.vehicle import Vehicle
from stationd.studies.admission import converse

BAND_MIN = 5.0
POWER_KW = 20.0
Shifts = Literal["none", "temporal", "spatial"]


@dataclass(frozen=True)
class Approach:
    id: str
    station: str
    drive_min: float
    range_km: float = math.inf
    legs: Mapping[str, Leg] = field(default_factory=dict)

    @property
    def band(self) -> int:
        return band_of(self.drive_min, BAND_MIN)


@dataclass(frozen=True)
class Scene:
    """Headrooms are by band, from band 1."""

    cars: Sequence[Approach]
    station_kw: Mapping[str, Sequence[float]]
    feeder_kw: Sequence[float]
    patience_min: float = 20.0
    incentive_min: float = 5.0


class Start(NamedTuple):
    car: Approach
    band: int

    @property
    def wait_min(self) -> float:
        return (self.band - self.car.band) * BAND_MIN


def play(scene: Scene, shifts: Shifts) -> list[Start]:
    """A car moves at most once. It joins another band there, so all bands are run again."""
    cars = {car.id: car for car in scene.cars}
    while True:
        starts, moved = _run_bands(scene, list(cars.values()), shifts)
        if not moved:
            return starts
        cars |= {car.id: car for car in moved}


def _run_bands(scene: Scene, cars: list[Approach], shifts: Shifts) -> tuple[list[Start], list[Approach]]:
    approaching = Counter((car.station, car.band) for car in cars)
    starts: list[Start] = []
    moved: list[Approach] = []
    waiting: list[Approach] = []
    for band in range(1, len(scene.feeder_kw) + 1):
        asking = waiting + [car for car in cars if car.band == band]
        admitted = _admit_band(scene, asking, band)
        starts += [Start(car, band) for car in asking if car.id in admitted]
        waiting = []
        for car in (car for car in asking if car.id not in admitted and shifts != "none"):
            if shifts == "spatial" and (there := _move(scene, car, band, approaching)):
                approaching[there.station, there.band] += 1
                moved.append(there)
            else:
                waiting.append(car)
    return starts, moved


def _admit_band(scene: Scene, asking: list[Approach], band: int) -> set[str]:
    queues = {name: [car for car in asking if car.station == name] for name in scene.station_kw}
    bidders = {
        name: Bidder(
            [car.drive_min for car in cars], [POWER_KW] * len(cars), scene.station_kw[name][band - 1]
        )
        for name, cars in queues.items()
    }
    converse(Sorter(scene.feeder_kw[band - 1]), bidders)
    return {queues[name][index].id for name, bidder in bidders.items() for index in bidder.admitted or ()}


def _move(scene: Scene, car: Approach, band: int, approaching: Counter[tuple[str, int]]) -> Approach | None:
    bands = {name: band_of(leg.drive_s / 60, BAND_MIN) for name, leg in car.legs.items()}
    idle = {
        name
        for name, there in bands.items()
        if is_idle(approaching[name, there], int(scene.station_kw[name][there - 1] // POWER_KW))
    }
    wait_min = (band - car.band + 1) * BAND_MIN
    refused = Refused(car.drive_min, wait_min, scene.patience_min, car.range_km, car.legs)
    if (station := spatial_shift(refused, idle, scene.incentive_min)) is None:
        return None
    return replace(car, station=station, drive_min=car.legs[station].drive_s / 60, legs={})


def random_scene(seed: int) -> Scene:
    """Five stations and eight bands as published, with station 1 busy: it has a fifth of the power."""
    random = np.random.default_rng(seed)
    names, bands = [f"CS{number}" for number in range(1, 6)], 80
    cars = []
    for name in names:
        for band in range(8):
            for number in range(random.integers(0, 121)):
                drive_min = (band + 1 - random.random()) * BAND_MIN
                legs = {
                    other: Leg((drive_min + random.uniform(5, 10)) * 60, random.uniform(5, 18))
                    for other in names
                    if other != name
                }
                range_km = Vehicle(60, random.uniform(0.2, 0.5), reserve_soc=0.15).range_km
                cars.append(Approach(f"{name}-{band}-{number}", name, drive_min, range_km, legs))
    station_kw = {
        name: (random.uniform(1300, 2500, bands) / (5 if name == "CS1" else 1)).tolist() for name in names
    }
    return Scene(cars, station_kw, random.uniform(5000, 12000, bands).tolist())
