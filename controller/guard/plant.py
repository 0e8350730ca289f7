"""The site around the chargers: meters, PV and battery, and the room that they leave on each bound."""

import math
from collections import defaultdict

from controller.guard.background import Background, Pulse
from controller.guard.snapshot import BatteryState, Consumer, Draw
from controller.guard.timing import Timing
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring
from drivers.devices import BatteryReading, MeterReading, PvReading, Reading

#: Inverters answer more slowly than meters, and their readings only refine what the meter shows.
_SOURCE_STALE_FACTOR = 3
#: A revert timer this much longer than the lease still runs out before paused chargers rise.
_TIMELY_REVERT_S = 25.0
_SOC_ROUNDING = 0.001


class Plant:
    """Times are monotonic."""

    def __init__(self, wiring: Wiring, timing: Timing, failsafe_free_a: list[float]) -> None:
        self._wiring, self._timing, self._site = wiring, timing, wiring.site
        self._failsafe_free_kw = wiring.battery_room_kw(failsafe_free_a)
        self.readings: dict[str, Reading] = {}
        self.setpoint_kw = self._followed = 0.0
        self._metered = {index: node.meter for index, node in enumerate(wiring.nodes) if node.meter}
        self._backgrounds: dict[int, Background] = defaultdict(Background)
        self._pulses: dict[int, Pulse] = defaultdict(Pulse)
        self._frozen: set[str] = set()
        self._used: dict[int, MeterReading] = {}
        self._lingers: tuple[float, float] = (0.0, -math.inf)  # a charging set-point, and until when
        #: Everything but the chargers and the battery, on each bound.
        self.other_a = wiring.other_load_a({})
        self.margin_a = [0.0] * len(self.other_a)
        self.stale_nodes: set[int] = set(self._metered)

    def meter(self, name: str, now: float) -> MeterReading | None:
        """None while it is silent or frozen."""
        return None if name in self._frozen else self._recent(name, now)

    def pv_kw(self, now: float) -> float | None:
        reading = self._source("pv", now)
        return reading.output_kw if isinstance(reading, PvReading) else None

    def battery_reading(self, now: float) -> BatteryReading | None:
        reading = self._source("battery", now)
        return reading if isinstance(reading, BatteryReading) else None

    def battery(self, now: float) -> BatteryState | None:
        reading, battery = self.battery_reading(now), self._site.battery
        if reading is None or battery is None or not reading.controllable:
            return None
        lease_s = self._site.ocpp.lease_s
        revert_s = math.inf if reading.revert_s is None else reading.revert_s
        charge_kw = battery.power_kw if reading.soc < battery.soc_max - _SOC_ROUNDING else 0.0
        if revert_s > lease_s + _TIMELY_REVERT_S:
            # It would go on charging after we are gone, beside the fail-safe currents.
            charge_kw = min(charge_kw, self._failsafe_free_kw)
        stored_kwh = max(0.0, reading.soc - battery.soc_min) * battery.capacity_kwh * battery.efficiency
        discharge_kw = battery.power_kw if stored_kwh else 0.0
        lasts = revert_s > lease_s + 10 and 0 not in self.stale_nodes
        firm_kw = min(discharge_kw, stored_kwh * 3600 / (lease_s + 30)) if lasts else 0.0
        if abs(reading.power_kw - self.setpoint_kw) <= 0.1 * abs(self.setpoint_kw) + 0.1:
            self._followed = now
        lags = now - self._followed > self._timing.react_s
        if lags and self.setpoint_kw < min(0.0, reading.power_kw):
            firm_kw = min(firm_kw, max(0.0, -reading.power_kw))  # it gives less than it is told to
        self._lingers = max(0.0, self.setpoint_kw, reading.power_kw), now + revert_s
        return BatteryState(reading.power_kw, self.setpoint_kw, charge_kw, discharge_kw, firm_kw, lags)

    @property
    def overloaded(self) -> bool:
        return any(background.over_since is not None for background in self._backgrounds.values())

    def update(
        self, now: float, consumers: list[Consumer], limits_a: list[float], battery: BatteryState | None
    ) -> None:
        """Work out `other_a`. Unknown is not zero: a silent meter means the worst case."""
        readings = {node: self._recent(name, now) for node, name in self._metered.items()}
        new = {node: one for node, one in readings.items() if one and one is not self._used.get(node)}
        if new:
            known = self._known_a(consumers, battery)
            for node, reading in new.items():
                self._measure(now, node, reading, known, limits_a)
        self.stale_nodes = {node for node, name in self._metered.items() if not self.meter(name, now)}
        self.margin_a = [0.0] * len(limits_a)
        measured = {}
        for node in self._metered:
            bounds = range(node * BOUNDS_PER_NODE, (node + 1) * BOUNDS_PER_NODE)
            if node in self.stale_nodes:
                for bound in bounds:
                    self._backgrounds.pop(bound, None)
                continue
            measured[node] = [self._backgrounds[bound].current_a or 0.0 for bound in bounds]
            self.margin_a[bounds.start : bounds.stop] = self._wiring.spread_a(
                self._timing.margin_a * self._site.site.phases
            )
        self.other_a = self._wiring.other_load_a(measured)
        if 0 not in measured:
            # No meter sees a battery that we lost while it charged, or PV at a site that has none.
            lost_kw = self._lingers[0] if battery is None and now < self._lingers[1] else 0.0
            pv_kw = 0.0 if self._site.meter else self.pv_kw(now) or 0.0
            for bound, current_a in enumerate(self._wiring.spread_a(self._wiring.amps(lost_kw - pv_kw))):
                self.other_a[bound] += current_a

    def _recent(self, name: str, now: float) -> MeterReading | None:
        reading = self.readings.get(name)
        if isinstance(reading, MeterReading) and now - reading.at <= self._timing.meter_stale_s:
            return reading
        return None

    def _source(self, name: str, now: float) -> Reading | None:
        reading = self.readings.get(name)
        stale_s = self._timing.meter_stale_s * _SOURCE_STALE_FACTOR
        return reading if reading is not None and now - reading.at <= stale_s else None

    def _known_a(self, consumers: list[Consumer], battery: BatteryState | None) -> list[list[float]]:
        known = [[0.0, 0.0, 0.0] for _ in self.other_a]
        for consumer in consumers:
            low_a, likely_a, high_a = consumer.draw
            for bound, weight in consumer.loads:
                sums = known[bound]
                sums[0] += low_a * weight
                sums[1] += likely_a * weight
                sums[2] += high_a * weight
        if battery is not None:
            moving = battery.power_kw, battery.power_kw if battery.lags else battery.setpoint_kw
            for column, power_kw in enumerate((min(moving), battery.power_kw, max(moving))):
                for bound, current_a in enumerate(self._wiring.spread_a(self._wiring.amps(power_kw))):
                    known[bound][column] += current_a
        return known

    def _measure(
        self, now: float, node: int, reading: MeterReading, known: list[list[float]], limits_a: list[float]
    ) -> None:
        self._used[node], first = reading, node * BOUNDS_PER_NODE
        total_a = self._wiring.amps(reading.power_kw)
        currents_a = reading.currents_a
        pv_a = self._wiring.amps(self.pv_kw(now) or 0.0) if node == 0 else 0.0
        steered = Draw(*(current_a - pv_a for current_a in known[first + TOTAL]))
        if self._pulses[node].frozen(now, (total_a, currents_a, reading.voltages_v), steered, self._timing):
            self._frozen.add(self._metered[node])
            return
        self._frozen.discard(self._metered[node])
        if currents_a is None:
            # The cars' phases are known, and the rest is taken as balanced.
            rest_a = self._wiring.spread_a(total_a - known[first + TOTAL][1])
            l1, l2, l3 = (rest_a[phase] + known[first + phase][1] for phase in range(3))
            currents_a = l1, l2, l3
        for bound, meter_a in enumerate((*currents_a, total_a), first):
            self._backgrounds[bound].update(now, meter_a, limits_a[bound], Draw(*known[bound]), self._timing)
