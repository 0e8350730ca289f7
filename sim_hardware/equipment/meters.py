"""The meter of the site or of a circuit: what it shows, which need not be what flows."""

import math
import random
from collections import deque
from typing import NamedTuple

from sim_hardware.equipment.surroundings import Surroundings
from sim_hardware.equipment.wiring import Node, Phases
from sim_hardware.site.errors import MeterErrors

#: Every meter remembers at least this much, so that a delay can be switched on at any time.
HISTORY_S = 1200
#: A noisy meter's voltages are off by up to this share.
VOLTAGE_NOISE = 0.002


class Measurement(NamedTuple):
    """Power and currents are positive on import. Currents and voltages are by grid phase."""

    power_kw: float
    currents_a: Phases
    voltages_v: Phases
    import_kwh: float
    export_kwh: float


class Stretch(NamedTuple):
    """A time of constant currents, as the current transformers give them, and the counters at its start."""

    start: float
    currents_a: Phases
    power_kw: float
    import_kwh: float
    export_kwh: float

    def counters_kwh(self, time: float) -> tuple[float, float]:
        energy_kwh = self.power_kw * max(time - self.start, 0) / 3600
        return self.import_kwh + max(energy_kwh, 0), self.export_kwh + max(-energy_kwh, 0)


class Meter:
    """Works each reading out from the node's history, so it never makes the world take a step."""

    def __init__(self, world: Surroundings, name: str, node: Node) -> None:
        self.world, self.name, self.node = world, name, node
        self._errors = MeterErrors()
        self._gains: Phases = (1, 1, 1)
        self._history = deque([Stretch(world.now, (0.0, 0.0, 0.0), 0.0, 0.0, 0.0)])
        self._stuck: Measurement | None = None
        #: Keeps the meters of one site from all measuring at the same moment.
        self._refresh_origin = world.now - random.Random(f"{world.seed}/{name}/refresh").uniform(0, 3600)

    @property
    def errors(self) -> MeterErrors:
        return self._errors

    @errors.setter
    def errors(self, errors: MeterErrors) -> None:
        self._errors = errors
        first, second, third = (
            -one if phase in errors.reversed_phases else one for phase, one in enumerate(errors.scale)
        )
        self._gains = first, second, third
        self.record()
        self._stuck = self.read() if errors.frozen else None

    def read(self) -> Measurement:
        """What the meter's registers hold now."""
        if self._stuck:
            return self._stuck
        measured, refresh_s = self.world.now, self._errors.refresh_s
        if refresh_s:
            measured = self._refresh_origin + (measured - self._refresh_origin) // refresh_s * refresh_s
        return self._measure(measured)

    def record(self) -> None:
        """Note the node's present currents. The world calls this whenever they may have changed."""
        now, history, true_a, gains = self.world.now, self._history, self.node.currents_a, self._gains
        currents_a = true_a[0] * gains[0], true_a[1] * gains[1], true_a[2] * gains[2]
        last = history[-1]
        if currents_a == last.currents_a:
            return
        if last.start == now:
            history.pop()
        power_kw = sum(currents_a) * self.world.plant.voltage_v / 1000
        history.append(Stretch(now, currents_a, power_kw, *last.counters_kwh(now)))
        needed_from = now - max(HISTORY_S, self._errors.delay_s + self._errors.refresh_s)
        while len(history) > 1 and history[1].start <= needed_from:
            history.popleft()

    def _measure(self, measured: float) -> Measurement:
        plant, noise_a, time = self.world.plant, self._errors.noise_a, measured - self._errors.delay_s
        stretch = next((one for one in reversed(self._history) if one.start <= time), self._history[0])
        power_kw, currents_a = stretch.power_kw, list(stretch.currents_a)
        voltages_v = [plant.voltage_v] * plant.phases + [0.0] * (3 - plant.phases)
        if noise_a:
            # Seeded by the time, so that the noise does not depend on how often the meter is read.
            draw = random.Random(f"{self.world.seed}/{self.name}/{measured:.6f}")
            for phase in range(plant.phases):
                currents_a[phase] += draw.uniform(-noise_a, noise_a)
                voltages_v[phase] *= 1 + draw.uniform(-VOLTAGE_NOISE, VOLTAGE_NOISE)
            power_kw = math.fsum(a * v for a, v in zip(currents_a, voltages_v, strict=True)) / 1000
        return Measurement(
            power_kw,
            (currents_a[0], currents_a[1], currents_a[2]),
            (voltages_v[0], voltages_v[1], voltages_v[2]),
            *stretch.counters_kwh(time),
        )
