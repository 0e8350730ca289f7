"""How far a car gets, and how long it charges."""

import math
from dataclasses import dataclass, replace
from typing import Self

#: A pure taper would never reach 100%, so it ends at this share of the car's power.
_TAIL_SHARE = 0.05


@dataclass(frozen=True, slots=True)
class Vehicle:
    """Takes constant power up to `taper_soc`; from there its limit falls linearly towards 0 at 100%."""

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
        """The time left to the target. A car that is offered less than it can take tapers later."""
        soc, target = self.soc + delivered_kwh / self.capacity_kwh, self.target_soc
        if soc >= target:
            return 0.0
        power_kw = min(offered_kw, inlet_kw)
        tail_kw = min(power_kw, _TAIL_SHARE * inlet_kw)
        # Where the car's limit falls below what it is offered, and where it stops falling.
        knee, tail = (
            min(target, max(soc, 1 - (1 - self.taper_soc) * kw / inlet_kw)) for kw in (power_kw, tail_kw)
        )
        hours = (knee - soc) / power_kw + (target - tail) / tail_kw
        if tail > knee:
            hours += (1 - self.taper_soc) / inlet_kw * math.log((1 - knee) / (1 - tail))
        return hours * self.capacity_kwh * 3600
