"""The battery, the PV inverter and the building."""

import math
import random

from sim_hardware.equipment.cars import SOC_EPSILON
from sim_hardware.equipment.delay import Delay
from sim_hardware.equipment.surroundings import Surroundings
from sim_hardware.site.plant import BatterySpec

REACTION_S = 1.0
SUNRISE_H, SUNSET_H = 6, 20


class Wobble:
    """Smooth seeded noise from 0 to 1. It depends on the time alone, not on how the time was reached."""

    def __init__(self, seed: str, *periods_s: float) -> None:
        draw = random.Random(seed)
        self._waves = [
            (math.tau / period / draw.uniform(0.8, 1.2), draw.uniform(0, math.tau)) for period in periods_s
        ]

    def at(self, time: float) -> float:
        return 0.5 + sum(math.sin(rate * time + phase) for rate, phase in self._waves) / len(self._waves) / 2


class Load:
    """Building load of at most `peak_a` on each phase: low at night, high by day, slightly unbalanced."""

    def __init__(self, world: Surroundings, name: str, peak_a: float) -> None:
        self.world, self.peak_a = world, peak_a
        self.currents_a = [0.0] * world.plant.phases
        self.due = -math.inf
        self._wobbles = [
            Wobble(f"{world.seed}/load/{name}/{phase}", 1500, 5400) for phase in range(world.plant.phases)
        ]

    def refresh(self, now: float) -> None:
        sampled, self.due = self.world.sample(now)
        daily = 0.65 - 0.35 * math.cos((self.world.local_hour(sampled) - 1) / 24 * math.tau)
        self.currents_a = [self.peak_a * daily * (0.8 + 0.2 * one.at(sampled)) for one in self._wobbles]


class Inverter:
    """Follows a command after a second, and goes to `fallback_kw` when the revert timer runs out."""

    def __init__(self, world: Surroundings) -> None:
        self.world = world
        self.asleep = False
        self.reverts = math.inf
        self.due = -math.inf
        self._fallback_kw: float | None = None
        self._command: Delay[float | None] = Delay(None)

    def command(
        self, power_kw: float | None, revert_s: float | None = None, fallback_kw: float | None = None
    ) -> None:
        """A battery's set-point (positive charges), or a PV limit. None withdraws it."""
        self._command.order(power_kw, self.world.now + REACTION_S)
        self.reverts = self.world.now + revert_s if revert_s and power_kw is not None else math.inf
        self._fallback_kw = fallback_kw
        self.world.settle(self)

    def set_asleep(self, asleep: bool) -> None:
        self.asleep = asleep
        self.world.settle(self)

    def refresh(self, now: float) -> None:
        if self.reverts <= now:
            self._command.order(self._fallback_kw, now)
            self.reverts = math.inf
        self.due = min(self._follow(self._command.at(now), now), self.reverts, self._command.due)

    def _follow(self, command_kw: float | None, now: float) -> float:
        """Set the power, and return when it next changes without a new command."""
        raise NotImplementedError


class Battery(Inverter):
    def __init__(self, world: Surroundings, spec: BatterySpec, soc: float) -> None:
        super().__init__(world)
        self.spec, self.soc = spec, min(max(soc, spec.soc_min), spec.soc_max)
        self.power_kw = 0.0  # positive while charging
        self.charged_kwh = self.discharged_kwh = 0.0

    def flow(self, hours: float) -> None:
        self.soc += self._soc_per_h() * hours
        self.charged_kwh += max(self.power_kw, 0) * hours
        self.discharged_kwh += max(-self.power_kw, 0) * hours

    def _soc_per_h(self) -> float:
        factor = self.spec.efficiency if self.power_kw > 0 else 1 / self.spec.efficiency
        return self.power_kw * factor / self.spec.capacity_kwh

    def _follow(self, command_kw: float | None, now: float) -> float:
        self.power_kw = min(max(command_kw or 0.0, -self.spec.power_kw), self.spec.power_kw)
        room = self.spec.soc_max - self.soc if self.power_kw > 0 else self.soc - self.spec.soc_min
        if self.asleep or not self.power_kw or room <= SOC_EPSILON:
            self.power_kw = 0.0
            return math.inf
        return now + max(room / abs(self._soc_per_h()) * 3600, 1e-5)


class Pv(Inverter):
    def __init__(self, world: Surroundings, rated_kw: float) -> None:
        super().__init__(world)
        self.rated_kw = rated_kw
        self.available_kw = self.output_kw = self.energy_kwh = 0.0
        self._clouds = Wobble(f"{world.seed}/clouds", 2400, 9000, 200_000)

    def flow(self, hours: float) -> None:
        self.energy_kwh += self.output_kw * hours

    def _follow(self, command_kw: float | None, now: float) -> float:
        sampled, until = self.world.sample(now)
        day = (self.world.local_hour(sampled) - SUNRISE_H) / (SUNSET_H - SUNRISE_H)
        sun = math.sin(day * math.pi) ** 1.5 if 0 < day < 1 and not self.asleep else 0.0
        self.available_kw = self.rated_kw * sun * (0.5 + 0.5 * self._clouds.at(sampled))
        self.output_kw = (
            self.available_kw if command_kw is None else min(self.available_kw, max(command_kw, 0))
        )
        return until
