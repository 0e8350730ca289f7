"""Plays approaching cars: each is admitted, deferred to the next interval, or sent to another station."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from controller.services.reservations.bidder import Bidder
from coordinator.admission.intervals import INTERVAL_S, admit_intervals, interval_of
from coordinator.routing.rerouting import DeferredCar, is_idle, reroute
from coordinator.routing.travel import Leg
from coordinator.routing.vehicle import Vehicle
from drivers.mqtt.admission import Call, Sums
from stationd.studies.admission import answers
from stationd.studies.inline import run_inline

INTERVAL_MIN = INTERVAL_S / 60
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
    def interval(self) -> int:
        return interval_of(self.drive_min, INTERVAL_MIN)


@dataclass(frozen=True)
class Scene:
    """The cars and the headrooms of one scenario. Headrooms are listed by interval, from interval 1."""

    cars: Sequence[Approach]
    station_kw: Mapping[str, Sequence[float]]
    feeder_kw: Sequence[float]
    patience_min: float = 20.0
    incentive_min: float = 5.0


class Start(NamedTuple):
    car: Approach
    interval: int

    @property
    def wait_min(self) -> float:
        return (self.interval - self.car.interval) * INTERVAL_MIN


def play(scene: Scene, shifts: Shifts) -> list[Start]:
    """A car moves at most once. It then arrives in another interval, so all intervals are run again."""
    cars = {car.id: car for car in scene.cars}
    while True:
        stations = _Stations(scene, list(cars.values()), shifts)
        run_inline(admit_intervals(stations, scene.station_kw, 0.0, len(scene.feeder_kw)))
        stations.close_interval()
        if not stations.moved:
            return stations.starts
        cars |= {car.id: car for car in stations.moved}


class _Stations:
    """The scene's stations, as the daemon's admission loop sees them. Time starts at 0."""

    def __init__(self, scene: Scene, cars: list[Approach], shifts: Shifts) -> None:
        self._scene, self._cars, self._shifts = scene, cars, shifts
        self._approaching = Counter((car.station, car.interval) for car in cars)
        self.starts: list[Start] = []
        self.moved: list[Approach] = []
        #: The open interval, the cars that ask in it, and each station's cars and bidder.
        self._interval = 0
        self._asking: list[Approach] = []
        self._queues: dict[str, list[Approach]] = {}
        self._bidders: dict[str, Bidder] = {}

    def has_cars_before(self, end: float) -> bool:
        return True  # an interval without cars costs only one round

    def limit_kw(self, stations: Collection[str], end: float) -> float:
        return self._scene.feeder_kw[interval_of(end / 60, INTERVAL_MIN) - 1]

    async def ask(self, calls: dict[str, Call]) -> dict[str, Sums]:
        if opening := next((call for call in calls.values() if call.step == "open"), None):
            self._open_interval(interval_of(opening.end / 60, INTERVAL_MIN))
        return answers(self._bidders, calls)

    def close_interval(self) -> list[Approach]:
        """Start the admitted cars, and move those that go elsewhere. Returns those that wait."""
        interval, waiting = self._interval, []
        admitted = {
            self._queues[name][index].id
            for name, bidder in self._bidders.items()
            for index in bidder.admitted or ()
        }
        for car in self._asking:
            if car.id in admitted:
                self.starts.append(Start(car, interval))
            elif self._shifts == "spatial" and (
                there := _move(self._scene, car, interval, self._approaching)
            ):
                self._approaching[there.station, there.interval] += 1
                self.moved.append(there)
            elif self._shifts != "none":
                waiting.append(car)
        return waiting

    def _open_interval(self, interval: int) -> None:
        self._asking = self.close_interval() + [car for car in self._cars if car.interval == interval]
        self._interval, station_kw = interval, self._scene.station_kw
        self._queues = {name: [car for car in self._asking if car.station == name] for name in station_kw}
        self._bidders = {
            name: Bidder(
                [car.drive_min for car in cars], [POWER_KW] * len(cars), station_kw[name][interval - 1]
            )
            for name, cars in self._queues.items()
        }


def _move(
    scene: Scene, car: Approach, interval: int, approaching: Counter[tuple[str, int]]
) -> Approach | None:
    intervals = {name: interval_of(leg.drive_s / 60, INTERVAL_MIN) for name, leg in car.legs.items()}
    idle = {
        name
        for name, there in intervals.items()
        if is_idle(approaching[name, there], int(scene.station_kw[name][there - 1] // POWER_KW))
    }
    wait_min = (interval - car.interval + 1) * INTERVAL_MIN
    deferred = DeferredCar(car.drive_min, wait_min, scene.patience_min, car.range_km, car.legs)
    if (station := reroute(deferred, idle, scene.incentive_min)) is None:
        return None
    return replace(car, station=station, drive_min=car.legs[station].drive_s / 60, legs={})


def random_scene(seed: int) -> Scene:
    """Five stations and eight intervals as published, with station 1 busy: it has a fifth of the power."""
    random = np.random.default_rng(seed)
    names, intervals = [f"CS{number}" for number in range(1, 6)], 80
    cars = []
    for name in names:
        for interval in range(8):
            for number in range(random.integers(0, 121)):
                drive_min = (interval + 1 - random.random()) * INTERVAL_MIN
                legs = {
                    other: Leg((drive_min + random.uniform(5, 10)) * 60, random.uniform(5, 18))
                    for other in names
                    if other != name
                }
                range_km = Vehicle(60, random.uniform(0.2, 0.5), reserve_soc=0.15).range_km
                cars.append(Approach(f"{name}-{interval}-{number}", name, drive_min, range_km, legs))
    station_kw = {
        name: (random.uniform(1300, 2500, intervals) / (5 if name == "CS1" else 1)).tolist() for name in names
    }
    return Scene(cars, station_kw, random.uniform(5000, 12000, intervals).tolist())
