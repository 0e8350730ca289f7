"""Drivers who may answer an invitation, after the response model of the recruitment paper's Appendix C.

A station learns nothing of them but who accepts, and when they say that they will come.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from drivers.series import Array

Mask = NDArray[np.bool_]
SPEED_KM_PER_MIN = 0.5
_CAPACITIES_KWH = (50.0, 60.0, 75.0, 90.0)


@dataclass(frozen=True)
class Owners:
    """Arrays have one value for each driver."""

    distance_km: Array
    capacity_kwh: Array
    stored_kwh: Array
    #: Below this the driver is anxious.
    safe_kwh: Array
    kwh_per_km: Array
    #: The prices between which a driver goes from keen to unwilling to charge, and the other way round.
    charge_prices: tuple[Array, Array]
    discharge_prices: tuple[Array, Array]
    #: 1, 0 or -1: sensitive to the price, neutral or insensitive.
    sensitivity: Array
    #: Uniform from 0 to 1. A driver accepts if the chance is above it.
    whim: Array

    @classmethod
    def draw(cls, random: np.random.Generator, distance_km: Array, usual_per_kwh: float) -> Self:
        """The paper gives no distributions, so these are ours. Prices scale with the usual charging price."""

        def uniform(low: float, high: float, scale: Array | float = 1.0) -> Array:
            return random.uniform(low, high, distance_km.shape) * scale

        capacity_kwh = random.choice(_CAPACITIES_KWH, distance_km.shape)
        return cls(
            distance_km=distance_km,
            capacity_kwh=capacity_kwh,
            stored_kwh=uniform(0.15, 0.95, capacity_kwh),
            safe_kwh=uniform(0.2, 0.35, capacity_kwh),
            kwh_per_km=uniform(0.13, 0.2),
            charge_prices=(uniform(0.2, 0.5, usual_per_kwh), uniform(0.9, 1.3, usual_per_kwh)),
            discharge_prices=(uniform(0.2, 0.6, usual_per_kwh), uniform(1.0, 1.6, usual_per_kwh)),
            sensitivity=random.integers(-1, 2, distance_km.shape).astype(float),
            whim=uniform(0, 1),
        )

    @property
    def travel_min(self) -> Array:
        return self.distance_km / SPEED_KM_PER_MIN

    @property
    def arriving_kwh(self) -> Array:
        return self.stored_kwh - self.distance_km * self.kwh_per_km

    def chances(self, discharge: bool, price_per_kwh: Array | float, energy_kwh: float) -> Array:
        """(A.9) to (A.20). The price is what a driver gets for discharging, or pays for charging."""
        lowest, highest = self.discharge_prices if discharge else self.charge_prices
        fullness = np.clip((self.stored_kwh - self.safe_kwh) / (self.capacity_kwh - self.safe_kwh), 0, 1)
        dearness = np.clip((price_per_kwh - lowest) / (highest - lowest), 0, 1)
        if discharge:
            able = self.arriving_kwh - energy_kwh > self.safe_kwh
            chances = (fullness + self._liking(dearness)) / 2
        else:
            able = self.arriving_kwh + energy_kwh < self.capacity_kwh
            chances = np.where(
                self.stored_kwh < self.safe_kwh, 1.0, (1 - fullness + self._liking(1 - dearness)) / 2
            )
        return np.where(able & (self.arriving_kwh > 0), chances, 0.0)

    def accept(self, discharge: bool, price_per_kwh: Array | float, energy_kwh: float) -> Mask:
        return self.whim < self.chances(discharge, price_per_kwh, energy_kwh)

    def _liking(self, appeal: Array) -> Array:
        keen, cool = np.log1p(appeal * (math.e - 1)), np.expm1(appeal) / (math.e - 1)
        return np.where(self.sensitivity > 0, keen, np.where(self.sensitivity < 0, cool, appeal))
