"""The cars that arrive.

Each connector has its own seeded random numbers, so what the controller does never changes who comes.
"""

import math
import random
from typing import NamedTuple

from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.connectors import CarPark, Connector
from sim_hardware.site.settings import Simulation
from sim_hardware.world.oddities import make_odd

#: A car comes this long after its reservation reached the charger, or half-way to the expiry if sooner.
RESERVED_ARRIVAL_S = 120


class Pattern(NamedTuple):
    per_day: float  # for each connector
    busiest_h: float
    spread_h: float
    quiet: float  # the rate far from the busiest hour, as a share of the highest
    stay_h: tuple[float, float]
    energy_kwh: tuple[float, float]

    def weight(self, hour: float) -> float:
        away_h = (hour - self.busiest_h + 12) % 24 - 12
        return self.quiet + (1 - self.quiet) * math.exp(-((away_h / self.spread_h) ** 2) / 2)


PATTERNS = {
    "workplace": Pattern(2, 8.5, 1.5, 0.02, (4, 9), (8, 35)),
    "depot": Pattern(2.5, 18, 1.5, 0.02, (9, 13), (25, 60)),
    "public": Pattern(8, 14, 4, 0.1, (0.75, 3), (5, 25)),
}
FAST_STAY_H, FAST_ENERGY_KWH = (0.4, 0.9), (20, 50)
#: On-board chargers as (phases, amperes on each), and how common each is.
ON_BOARD = {(3, 16): 6, (3, 32): 1, (2, 16): 1, (1, 32): 1, (1, 16): 1}


class Arrivals:
    def __init__(self, world: CarPark, connectors: list[Connector], settings: Simulation) -> None:
        self.world, self.settings = world, settings
        self._draw = random.Random(f"{world.seed}/visitors")
        self._streams = {
            one: random.Random(f"{world.seed}/{one.charger.id}/{one.number}") for one in connectors
        }
        self._next = {one: self._after(one, world.now) for one in connectors}
        count = math.ceil(settings.occupied_share * len(connectors))
        self._present = self._draw.sample(connectors, count)
        #: By tag: cars that have said when they come to their reservation.
        self.announced: dict[str, tuple[float, Car]] = {}
        self.due = -math.inf

    def refresh(self, now: float) -> None:
        present, self._present = self._present, []
        for connector in present:
            connector.plug(self.car(connector))
        for connector, time in self._next.items():
            if time <= now:
                car = self._drawn(connector, self._streams[connector])
                self._next[connector] = self._after(connector, now)
                if not connector.car and connector.takes(None):
                    connector.plug(self._with_habits(car, connector))
        self.due = min(self._next.values(), default=math.inf)

    def car(
        self,
        connector: Connector,
        tag: str | None = None,
        energy_kwh: float | None = None,
        stay_h: float | None = None,
    ) -> Car:
        """A car that arrives now. What is not given is drawn."""
        if tag in self.announced:
            return self.announced.pop(tag)[1]
        car = self._drawn(connector, self._draw, energy_kwh)
        car.tag = tag or car.tag
        if stay_h is not None:
            car.departure = self.world.now + stay_h * 3600
        return self._with_habits(car, connector)

    def for_reservation(self, tag: str, expires: float) -> float:
        if self._draw.random() < self.settings.no_show_share:
            return math.inf
        if tag in self.announced:
            return self.announced[tag][0]
        return self.world.now + min(RESERVED_ARRIVAL_S, (expires - self.world.now) / 2)

    def _with_habits(self, car: Car, connector: Connector) -> Car:
        """Odd habits have random numbers of their own, so they do not change who comes and when."""
        seed = f"{self.world.seed}/{connector.charger.id}/{connector.number}/habits/{self.world.now:.3f}"
        make_odd(car, self.settings.cars, random.Random(seed))
        return car

    def _pattern(self, connector: Connector) -> Pattern:
        pattern = PATTERNS[self.settings.pattern or ("public" if connector.charger.is_dc else "workplace")]
        if connector.charger.is_dc and pattern is PATTERNS["public"]:
            return pattern._replace(per_day=16, stay_h=FAST_STAY_H, energy_kwh=FAST_ENERGY_KWH)
        return pattern

    def _after(self, connector: Connector, time: float) -> float:
        """The next arrival of a Poisson process whose rate follows the hour, by thinning."""
        pattern, draw = self._pattern(connector), self._streams[connector]
        per_day = (
            pattern.per_day if self.settings.arrivals_per_day is None else self.settings.arrivals_per_day
        )
        if per_day < 1e-3:
            return math.inf
        top_per_s = per_day / sum(map(pattern.weight, range(24))) / 3600
        while True:
            time += draw.expovariate(top_per_s)
            if draw.random() < pattern.weight(self.world.local_hour(time)):
                return time

    def _drawn(self, connector: Connector, draw: random.Random, energy_kwh: float | None = None) -> Car:
        pattern, charger, plant = self._pattern(connector), connector.charger, self.world.plant
        energy_kwh = energy_kwh or draw.uniform(*pattern.energy_kwh)
        target_soc = draw.choice((0.8, 0.8, 0.9) if charger.is_dc else (0.8, 0.9, 1.0))
        capacity_kwh = max(draw.choice((45.0, 60.0, 77.0, 100.0)), energy_kwh / (target_soc - 0.1))
        phases, current_a = draw.choices(list(ON_BOARD), list(ON_BOARD.values()))[0]
        if charger.phases == 1:
            phases, current_a = 1, draw.choice((16, 32, 32, 32))
        max_kw = (
            draw.choice((50, 100, 150, 250)) if charger.is_dc else phases * current_a * plant.voltage_v / 1000
        )
        discharges = draw.random() < self.settings.discharge_share and charger.spec.bidirectional
        return Car(
            departure=self.world.now + draw.uniform(*pattern.stay_h) * 3600,
            tag=draw.choice(plant.tags) if plant.tags else f"SIM{draw.getrandbits(32):08X}",
            capacity_kwh=capacity_kwh,
            soc=target_soc - energy_kwh / capacity_kwh,
            target_soc=target_soc,
            max_kw=max_kw,
            knee_soc=0.8 if charger.is_dc else 0.9,
            phases=phases,
            reaction_s=draw.uniform(1, 3),
            discharge_kw=min(max_kw, 50) if discharges else 0,
            states_needs=draw.random() < self.settings.stated_share,
        )
