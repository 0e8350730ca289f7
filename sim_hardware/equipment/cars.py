"""Cars, and how much power they take at each state of charge."""

import math
from dataclasses import dataclass, field

from sim_hardware.equipment.offers import LEAST_OFFER_A

#: The taper is a staircase over this much SoC, so that power is constant between changes.
TAPER_STEP = 0.005
#: The taper never falls below this share of the car's highest power, so that charging ends.
TAIL_SHARE = 0.05
#: Absorbs the rounding of times that are about 2e9 s.
SOC_EPSILON = 1e-7
DC_VOLTAGE_V = 400.0
#: A car whose offset would leave it less than this takes nothing.
LEAST_DRAW_A = 1.0


@dataclass(slots=True, eq=False)
class Car:
    """Takes `max_kw` up to `knee_soc`, then `max_kw * (1 - soc) / (1 - knee_soc)`, until `target_soc`."""

    departure: float = math.inf
    tag: str = field(default="SIMULATED", repr=False)
    capacity_kwh: float = 60
    soc: float = 0.2
    target_soc: float = 1
    max_kw: float = 22.08
    knee_soc: float = 0.8
    phases: int = 3
    #: It follows each change of the offer after this long.
    reaction_s: float = 2
    discharge_kw: float = 0
    floor_soc: float = 0.2
    #: Whether the driver tells the station how much and by when.
    states_needs: bool = True
    #: On AC it takes this much less than it is offered, and nothing of an offer below `min_current_a`.
    offset_a: float = 0
    min_current_a: float = LEAST_OFFER_A
    #: It begins to draw this long after a usable offer starts, or after `reaction_s` if that is longer.
    start_s: float = 0
    #: After this long without a usable offer it sleeps, until an offer goes to 0 A and comes back.
    sleeps_after_s: float = math.inf
    #: From this time, for `preheat_s`, it takes up to `preheat_kw` although it is full.
    preheat_at: float = math.inf
    preheat_s: float = 900
    preheat_kw: float = 5

    @property
    def least_offer_a(self) -> float:
        """The lowest AC offer of which it takes anything."""
        return max(LEAST_OFFER_A, self.min_current_a, self.offset_a + LEAST_DRAW_A)

    @property
    def wanted_kwh(self) -> float:
        return max(0.0, self.target_soc - self.soc) * self.capacity_kwh

    def intake(self) -> tuple[float, float]:
        """The most that the car takes now in kW, and the SoC up to which that holds."""
        soc = self.soc + SOC_EPSILON
        if soc >= self.target_soc:
            return 0.0, self.soc
        if soc < self.knee_soc:
            return self.max_kw, min(self.knee_soc, self.target_soc)
        low = self.knee_soc + (soc - self.knee_soc) // TAPER_STEP * TAPER_STEP
        share = (1 - low - TAPER_STEP / 2) / (1 - self.knee_soc)
        return self.max_kw * max(share, TAIL_SHARE), min(low + TAPER_STEP, self.target_soc)

    def heating(self, now: float) -> tuple[float, float]:
        """The power in kW that the car wants for preheating, and the time until which that holds."""
        if now < self.preheat_at:
            return 0.0, self.preheat_at
        ends = self.preheat_at + self.preheat_s
        return (self.preheat_kw, ends) if now < ends else (0.0, math.inf)

    def output_kw(self) -> float:
        return self.discharge_kw if self.soc > self.floor_soc + SOC_EPSILON else 0.0
