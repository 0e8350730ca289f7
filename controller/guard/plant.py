"""The site around the chargers: meters, PV and battery, and the room that they leave on each bound."""

import math
from collections.abc import Container, Iterator, Sequence

from controller.guard.circuit import MeteredCircuit, Trust
from controller.guard.estimate import Steered
from controller.guard.snapshot import BatteryState, Consumer
from controller.guard.timing import Timing
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring, bounds_of
from drivers.devices import BatteryReading, MeterReading, PvReading, Reading

#: Inverters answer more slowly than meters, and their readings only refine what the meter shows.
_SOURCE_STALE_FACTOR = 3
#: A revert timer this much longer than the lease still runs out before paused chargers rise.
_TIMELY_REVERT_S = 25.0
_SOC_ROUNDING = 0.001
_RIGHT = (Trust.BELIEVED, Trust.QUESTIONED, Trust.SLOW)
#: Under passing clouds, PV can be ahead of its own reading by this share of its rating.
_PV_SWING_SHARE = 0.1


class Plant:
    """Times are monotonic."""

    def __init__(self, wiring: Wiring, timing: Timing, failsafe_free_a: list[float]) -> None:
        self._wiring, self._timing, self._site = wiring, timing, wiring.site
        self._failsafe_free_kw = wiring.battery_room_kw(failsafe_free_a)
        self.readings: dict[str, Reading] = {}
        self.setpoint_kw = self._followed = 0.0
        #: Everything but the chargers and the battery, on each bound.
        self.other_a = wiring.other_load_a({})
        #: By the index of their node.
        self.circuits = {
            index: MeteredCircuit(node.meter, [self.other_a[one] for one in bounds_of(index)], wiring, timing)
            for index, node in enumerate(wiring.nodes)
            if node.meter
        }
        self._lingers: tuple[float, float] = (0.0, -math.inf)  # a charging set-point, and until when
        self.margin_a = [0.0] * len(self.other_a)
        self.withheld_a: dict[int, float] = {}

    def believes(self, node: int) -> bool:
        return node in self.circuits and self.circuits[node].trust is Trust.BELIEVED

    @property
    def knows_import(self) -> bool:
        """Whether the site's import is known well enough to steer the battery and PV by."""
        return 0 not in self.circuits or self.circuits[0].trust in (Trust.BELIEVED, Trust.QUESTIONED)

    def meter(self, node: int = 0) -> MeterReading | None:
        """The latest reading of a node's meter, if it is right. It may be too old to steer by."""
        circuit = self.circuits.get(node)
        return circuit.reading if circuit and circuit.trust in _RIGHT else None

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
        lasts = revert_s > lease_s + 10 and (0 not in self.circuits or self.believes(0))
        firm_kw = min(discharge_kw, stored_kwh * 3600 / (lease_s + 30)) if lasts else 0.0
        if abs(reading.power_kw - self.setpoint_kw) <= 0.1 * abs(self.setpoint_kw) + 0.1:
            self._followed = now
        lags = now - self._followed > self._timing.inverter_s
        if lags and self.setpoint_kw < min(0.0, reading.power_kw):
            firm_kw = min(firm_kw, max(0.0, -reading.power_kw))  # it gives less than it is told to
        self._lingers = max(0.0, self.setpoint_kw, reading.power_kw), now + revert_s
        return BatteryState(reading.power_kw, self.setpoint_kw, charge_kw, discharge_kw, firm_kw, lags)

    @property
    def overloaded(self) -> bool:
        return any(circuit.overloaded for circuit in self.circuits.values())

    def update(
        self, now: float, consumers: list[Consumer], limits_a: list[float], battery: BatteryState | None
    ) -> None:
        """Work out `other_a`. Unknown is not zero: a meter that is not believed means the worst case."""
        wiring, measured = self._wiring, {}
        steered, rises = self._steered(now, consumers, battery) if self.circuits else ({}, {})
        pv_a, battery_a = wiring.amps(self.pv_kw(now) or 0.0), wiring.amps(battery.power_kw if battery else 0)
        self.margin_a, self.withheld_a = [0.0] * len(limits_a), {}
        for node, circuit in self.circuits.items():
            bounds, reading = bounds_of(node), self.readings.get(circuit.name)
            span = slice(bounds.start, bounds.stop)
            sources_a = (battery_a, pv_a) if node == 0 else (0.0, 0.0)
            circuit.update(
                now,
                reading if isinstance(reading, MeterReading) else None,
                [steered[bound] for bound in bounds],
                sources_a,
                limits_a[span],
                rises.get(node),
            )
            if (other_a := circuit.other_a(wiring.spread_a(sources_a[1]))) is not None:
                measured[node] = other_a
            if circuit.trust is Trust.BELIEVED:
                self.margin_a[span] = circuit.margin_a
                self.withheld_a.update(zip(bounds, circuit.withheld_a(), strict=True))
        self.other_a = wiring.other_load_a(measured)
        if not self.believes(0):
            # No meter sees a battery that we lost while it charged, or PV at a site that has none.
            lost_kw = self._lingers[0] if battery is None and now < self._lingers[1] else 0.0
            unseen_a = wiring.amps(lost_kw) - (0.0 if self._site.meter else pv_a)
            for bound, current_a in enumerate(wiring.spread_a(unseen_a)):
                self.other_a[bound] += current_a

    def _source(self, name: str, now: float) -> Reading | None:
        reading = self.readings.get(name)
        stale_s = self._timing.meter_stale_s * _SOURCE_STALE_FACTOR
        return reading if reading is not None and now - reading.at <= stale_s else None

    def _steered(
        self, now: float, consumers: list[Consumer], battery: BatteryState | None
    ) -> tuple[dict[int, Steered], dict[int, float]]:
        """What is steered on each metered bound, and by node the start of any newly measured rise."""
        parts: dict[int, list[Sequence[float]]] = {
            bound: [Steered()] for node in self.circuits for bound in bounds_of(node)
        }
        rises: dict[int, float] = {}
        for consumer in consumers:
            rose_after = consumer.witness.rose_after if consumer.witness else None
            for bound, part in _parts_of(consumer, parts):
                parts[bound].append(part)
                if rose_after is not None:
                    node = bound // BOUNDS_PER_NODE
                    rises[node] = min(rises.get(node, math.inf), rose_after)
        if 0 in self.circuits:
            for bound, part in enumerate(self._parts_of_sources(now, battery)):
                parts[bound].append(part)
        return {bound: Steered(*map(sum, zip(*rows, strict=True))) for bound, rows in parts.items()}, rises

    def _parts_of_sources(self, now: float, battery: BatteryState | None) -> list[Steered]:
        """On the bounds of the grid connection."""
        wiring, moving_kw, firm_kw = self._wiring, (0.0, 0.0), 0.0
        if battery is not None:
            moving_kw = battery.power_kw, battery.power_kw if battery.lags else battery.setpoint_kw
            firm_kw = battery.firm_kw
        columns = (wiring.spread_a(wiring.amps(one)) for one in (min(moving_kw), max(moving_kw), -firm_kw))
        # An inverter may have one phase, so all that the sources give may be on any of them.
        most_a = wiring.amps(self._most_generation_kw(now))
        return [
            Steered(low_a, high_a, high_a, minimum_a, low_a, -most_a)
            for low_a, high_a, minimum_a in zip(*columns, strict=True)
        ]

    def _most_generation_kw(self, now: float) -> float:
        """What the listed PV and battery may be giving. One that does not answer may be at its rating."""
        site, most_kw = self._site, 0.0
        if site.pv:
            pv_kw = self.pv_kw(now)
            most_kw += site.pv.rated_kw if pv_kw is None else pv_kw + _PV_SWING_SHARE * site.pv.rated_kw
        if site.battery:
            reading = self.battery_reading(now)
            most_kw += max(0.0, -reading.power_kw, -self.setpoint_kw) if reading else site.battery.power_kw
        return most_kw


def _parts_of(consumer: Consumer, metered: Container[int]) -> Iterator[tuple[int, tuple[float, ...]]]:
    """The fields of `Steered` for one consumer, on each metered bound that it may load."""
    high_a, witness, sure_loads = consumer.held_a, consumer.witness, consumer.sure_loads
    low_a, plausible_a = min(consumer.draw.low_a, high_a), consumer.plausible_a
    minimum_a = high_a if consumer.fixed else min(consumer.floor_a, consumer.limit_a)
    for load in consumer.loads:
        bound, weight = load
        if bound not in metered:
            continue
        least_a = measured_a = physical_a = 0.0
        if low_a < 0:  # it discharges, on phases that may be unknown
            least_a = measured_a = low_a * weight
            physical_a = low_a * consumer.phases
        elif sure_loads is None or load in sure_loads:
            least_a = low_a * weight
            if witness:
                measured_a = physical_a = (
                    witness.total_a if bound % BOUNDS_PER_NODE == TOTAL else witness.phase_a
                )
        yield (
            bound,
            (least_a, plausible_a * weight, high_a * weight, minimum_a * weight, measured_a, physical_a),
        )
