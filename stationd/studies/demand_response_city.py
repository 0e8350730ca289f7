"""The study's stations, walk-in customers and nearby drivers. Every strategy meets the same ones."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers.mqtt.tasks import GoalKind
from drivers.series import Array
from sim_hardware.owners.response import Owners

Indices = NDArray[np.intp]
#: The paper's Table A1: longitude, latitude and chargers.
STATIONS = (
    (110.3055, 20.0141, 32),
    (110.3239, 19.9928, 60),
    (110.2698, 19.9795, 29),
    (110.2616, 20.0069, 24),
    (110.2887, 19.9766, 30),
    (110.2911, 19.9935, 36),
    (110.2617, 19.9959, 32),
    (110.3171, 19.9761, 22),
    (110.3393, 19.9768, 38),
    (110.2738, 19.9620, 22),
)
CHARGER_KW, SELL_PER_KWH, BUY_PER_KWH = 60.0, 1.5, 1.0
TASK_MIN, HORIZON_MIN = 120, 5
#: Walk-ins fill this share of the chargers on average. They charge at full power, and nobody steers them.
WALK_IN_SHARE, WALK_IN_STAY_MIN = 0.25, (20, 60)
#: Drivers to invite, new in each horizon. Set so that the constant subsidy's response is like the paper's.
DRIVERS_PER_KM2 = {"peak_shaving": 4.0, "valley_filling": 1.5}
_MARGIN_KM, _KM_PER_DEGREE = 1.5, 111.2
#: Walk-ins are played from this long before the task.
WARM_UP_MIN = 90
_MOST_WALK_INS = 5  # in one minute


@dataclass(frozen=True)
class Crowd:
    """The drivers of one horizon, by station and then in the order in which they answer."""

    row: Indices
    owners: Owners
    #: From -1 to 1: how their journey departs from the plan.
    delay: Array


@dataclass(frozen=True)
class City:
    """All stations under all seeds. In the arrays, a row is one station under one seed."""

    chargers: Indices
    #: `walk_ins` is indexed by minute and row; `stays_min` by minute, row and walk-in.
    walk_ins: Indices
    stays_min: Indices
    crowds: list[Crowd]

    @property
    def baseline_kw(self) -> Array:
        return self.chargers * WALK_IN_SHARE * CHARGER_KW


def city_of(kind: GoalKind, seed: int, seeds: int) -> City:
    random = np.random.default_rng(seed)
    table = np.array(STATIONS)
    places_km = table[:, :2] * _KM_PER_DEGREE * (math.cos(math.radians(table[0, 1])), 1)
    chargers = np.tile(table[:, 2].astype(np.intp), seeds)
    shape, (shortest, longest) = (WARM_UP_MIN + TASK_MIN, len(chargers)), WALK_IN_STAY_MIN
    walk_ins = random.poisson(chargers * WALK_IN_SHARE / ((shortest + longest) / 2), shape)
    stays_min = random.integers(shortest, longest + 1, (*shape, _MOST_WALK_INS))
    crowds = [_crowd(random, places_km, DRIVERS_PER_KM2[kind], seeds) for _ in range(TASK_MIN // HORIZON_MIN)]
    return City(chargers, np.minimum(walk_ins, _MOST_WALK_INS), stays_min, crowds)


def _crowd(random: np.random.Generator, places_km: Array, per_km2: float, seeds: int) -> Crowd:
    """Drivers are spread evenly over the city, and each hears the nearest station."""
    low, high = places_km.min(axis=0) - _MARGIN_KM, places_km.max(axis=0) + _MARGIN_KM
    seed_of = np.repeat(np.arange(seeds), random.poisson(per_km2 * np.prod(high - low), seeds))
    distances_km = np.linalg.norm(random.uniform(low, high, (len(seed_of), 1, 2)) - places_km, axis=2)
    row = seed_of * len(places_km) + distances_km.argmin(axis=1)
    order = np.argsort(row, kind="stable")
    owners = Owners.draw(random, distances_km.min(axis=1)[order], SELL_PER_KWH)
    return Crowd(row[order], owners, random.uniform(-1, 1, len(row)))
