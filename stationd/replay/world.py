"""Ideal hardware: it obeys at once, and nothing changes between events."""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from drivers.charger import Outlet
from drivers.series import Series
from stationd.replay.choices import Strategy
from stationd.replay.outcome import Outcome, Stretch
from stationd.replay.scenario import Scenario, efficiency

_FULL_KWH = 1e-9


@dataclass(slots=True, eq=False)
class Parked:
    session: int
    outlet: Outlet
    departure: float
    efficiency: float
    #: What it lacked, and has drawn, since the last change of its power.
    missing_kwh: float
    since: float
    power_kw: float = 0.0
    full_at: float = math.inf

    @property
    def is_full(self) -> bool:
        return self.missing_kwh <= _FULL_KWH


class World:
    """Events fall on whole seconds. Only a car that is full stops between two."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._chargers = scenario, scenario.chargers
        self.now = scenario.start
        self.cars: dict[Outlet, Parked] = {}
        self._coming = [index for index, outlet in enumerate(scenario.outlets) if outlet][::-1]
        steps = scenario.steps()
        self._steps: list[float] = steps.tolist()
        self._load_kw, self._sun_kw = (scenario.power_kw(name, steps).tolist() for name in ("load", "pv"))
        self._step = 0
        self._battery = battery = scenario.site.battery
        self.soc = (battery.soc_min + battery.soc_max) / 2 if battery else 0.0
        self.battery_kw, self.pv_limit_kw = 0.0, math.inf
        self._stretches: list[Stretch] = []
        self._edges: list[float] = [self.now]
        self._powers: list[tuple[float, float, float]] = []

    @property
    def is_over(self) -> bool:
        return self.now >= self._steps[-1]

    @property
    def load_kw(self) -> float:
        return float(self._load_kw[self._step])

    @property
    def pv_kw(self) -> float:
        return min(float(self._sun_kw[self._step]), self.pv_limit_kw)

    @property
    def cars_kw(self) -> float:
        return sum([car.power_kw / car.efficiency for car in self.cars.values()])

    @property
    def import_kw(self) -> float:
        return self.load_kw + self.cars_kw + self.battery_kw - self.pv_kw

    def delivered_kwh(self, car: Parked) -> float:
        missing_kwh = max(car.missing_kwh - car.power_kw * (self.now - car.since) / 3600, 0.0)
        return self._scenario.sessions[car.session].energy_kwh - missing_kwh

    def offer(self, car: Parked, power_kw: float) -> None:
        """The car draws this much from now on, until it has its energy."""
        power_kw = 0.0 if car.is_full else max(power_kw, 0.0)
        if power_kw == car.power_kw:
            return
        if car.power_kw and self.now > car.since:
            kwh = min(car.power_kw * (self.now - car.since) / 3600, car.missing_kwh)
            end = min(car.since + car.missing_kwh / car.power_kw * 3600, self.now)
            self._stretches.append(Stretch(car.since, end, car.session, car.power_kw))
            car.missing_kwh -= kwh
        car.since, car.power_kw = self.now, power_kw
        car.full_at = self.now + math.ceil(car.missing_kwh / power_kw * 3600) if power_kw else math.inf

    def set_battery(self, power_kw: float) -> None:
        self.battery_kw = power_kw if self._battery_s(power_kw) >= 1 else 0.0

    def arrivals(self) -> list[Parked]:
        scenario, arrived = self._scenario, []
        while self._coming and scenario.sessions[self._coming[-1]].arrival <= self.now:
            index = self._coming.pop()
            session, outlet = scenario.sessions[index], scenario.outlets[index]
            assert outlet is not None
            losses = efficiency(self._chargers[outlet.charger])
            self.cars[outlet] = Parked(index, outlet, session.departure, losses, session.energy_kwh, self.now)
            arrived.append(self.cars[outlet])
        return arrived

    def advance(self, latest: float) -> tuple[list[Parked], list[Parked]]:
        """Go to the next event, or to `latest`. Returns the cars that are now full, and those that left."""
        cars, battery = list(self.cars.values()), self._battery
        moments = [latest, self._steps[self._step + 1], *(min(car.departure, car.full_at) for car in cars)]
        moments += [self._scenario.sessions[index].arrival for index in self._coming[-1:]]
        if self.battery_kw:
            moments.append(self.now + self._battery_s(self.battery_kw) // 1)
        hours = (min(moments) - self.now) / 3600
        # A car that is full within the last second does not take all of it.
        spared_kwh = sum(
            (car.power_kw * (car.full_at - car.since) / 3600 - car.missing_kwh) / car.efficiency
            for car in cars
            if car.full_at == min(moments)
        )
        self._powers.append((self.import_kw - spared_kwh / hours, self.battery_kw, self.pv_kw))
        self.now = min(moments)
        self._edges.append(self.now)
        self._step = min(bisect_right(self._steps, self.now), len(self._load_kw)) - 1
        if battery and self.battery_kw:
            stored = battery.efficiency if self.battery_kw > 0 else 1 / battery.efficiency
            self.soc += self.battery_kw * stored * hours / battery.capacity_kwh
            if self._battery_s(self.battery_kw) < 1:
                self.soc, self.battery_kw = battery.soc_max if self.battery_kw > 0 else battery.soc_min, 0.0
        full = [car for car in cars if car.full_at <= self.now]
        left = [self.cars.pop(car.outlet) for car in cars if car.departure <= self.now]
        for car in full + left:
            self.offer(car, 0.0)
        return full, left

    def outcome(self, strategy: Strategy) -> Outcome:
        powers = (Series(np.array(self._edges), values) for values in np.array(self._powers).T)
        return Outcome(self._scenario, strategy, self._stretches, *powers)

    def _battery_s(self, power_kw: float) -> float:
        """How long the battery can keep this up."""
        battery = self._battery
        if battery is None or not power_kw:
            return 0.0
        if power_kw > 0:
            return (battery.soc_max - self.soc) * battery.capacity_kwh / battery.efficiency / power_kw * 3600
        return (battery.soc_min - self.soc) * battery.capacity_kwh * battery.efficiency / power_kw * 3600
