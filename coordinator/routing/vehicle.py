"""How far a car gets, and how long it charges."""

import math
from dataclasses import dataclass, replace
from typing import Self

#: The taper never reaches 100%, so a full battery is timed to this.
FULL_SOC = 0.995


@dataclass(frozen=True, slots=True)
class Vehicle:
    """Takes constant power up to `taper_soc`; from there its limit falls linearly to nothing at 100%."""

    capacity_kwh: float
    soc: float
    target_soc: float = 0.8
    #: None: as much as the connector gives. 0: it has no such inlet.
    max_dc_kw: float | None = None
    max_ac_kw: float | None = None
    taper_soc: float = 0.8
    kwh_per_km: float = 0.18
    reserve_soc: float = 0.05

    @property
    def range_km(self) -> float:
        return max(0.0, self.soc - self.reserve_soc) * self.capacity_kwh / self.kwh_per_km

    @property
    def energy_kwh(self) -> float:
        return max(0.0, self.target_soc - self.soc) * self.capacity_kwh

    @property
    def untapered_kwh(self) -> float:
        return max(0.0, self.taper_soc - self.soc) * self.capacity_kwh

    def driven(self, distance_km: float) -> Self:
        return self.charged(-distance_km * self.kwh_per_km)

    def charged(self, energy_kwh: float) -> Self:
        return replace(self, soc=self.soc + energy_kwh / self.capacity_kwh)

    def inlet_kw(self, kind: str, connector_kw: float) -> float:
        """The most that the car takes below the taper, from a connector that would give it more."""
        own_kw = self.max_dc_kw if kind == "dc" else self.max_ac_kw
        return connector_kw if own_kw is None else own_kw

    def charge_s(self, offered_kw: float, inlet_kw: float, delivered_kwh: float = 0.0) -> float:
        """The time left to the target. Offered less than it could take, a car meets its taper later."""
        soc, target = self.soc + delivered_kwh / self.capacity_kwh, min(self.target_soc, FULL_SOC)
        if soc >= target:
            return 0.0
        power_kw = min(offered_kw, inlet_kw)
        knee = min(target, max(soc, 1 - (1 - self.taper_soc) * power_kw / inlet_kw))
        constant_h = (knee - soc) * self.capacity_kwh / power_kw
        taper_h = (1 - self.taper_soc) * self.capacity_kwh / inlet_kw * math.log((1 - knee) / (1 - target))
        return (constant_h + taper_h) * 3600
