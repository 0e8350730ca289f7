"""Checks the installation against ordinary charging, budgets for what it finds, and raises the alarms."""

import math

from controller.chargers.connector import Connector
from controller.chargers.fleet import Fleet
from controller.chargers.metering import TRICKLE_A, Source
from controller.chargers.obedience import tolerance_a
from controller.commissioning.advice import gain_advice, reversal_advice, wiring_advice
from controller.commissioning.steps import CarReading, StepFinder
from controller.commissioning.survey import Standing, Survey
from controller.guard.circuit import MeteredCircuit, Trust
from controller.guard.plant import Plant
from controller.guard.timing import Timing
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring
from drivers.alarms import Alarms
from drivers.charger import Memory

_WORST_CASE = "the worst-case load is assumed"
#: A phase that shows more export than this, with nothing to generate it, is taken to be backwards.
_EXPORT_A = 1.0
_REVIEW_S = 5.0
#: The step with which a car starts has been looked at within this time.
_STEP_S = 20.0


class Installation:
    """Times are monotonic."""

    def __init__(
        self,
        wiring: Wiring,
        timing: Timing,
        plant: Plant,
        fleet: Fleet,
        memory: Memory,
        alarms: Alarms,
        now: float,
    ) -> None:
        self._wiring, self._timing, self._plant, self._fleet = wiring, timing, plant, fleet
        self._alarms, self._started = alarms, now
        self.survey = Survey(wiring, memory)
        self._finders = {node: StepFinder() for node in plant.circuits}
        self._surveyed = dict.fromkeys(plant.circuits, -math.inf)
        self._behind: dict[int, list[str]] = {node: [] for node in plant.circuits}
        for charger in wiring.site.chargers:
            for bound, _ in wiring.loads(charger, ()):
                if bound // BOUNDS_PER_NODE in self._behind:
                    self._behind[bound // BOUNDS_PER_NODE].append(charger.id)
        self._unbalanced_since: dict[str, float] = {}
        self._reviewed, self.has_unconfirmed_chargers = now, False
        self._apply_orders()
        self._apply_gains(now)

    @property
    def is_watching_a_step(self) -> bool:
        return any(finder.is_open for finder in self._finders.values())

    def review(self, now: float) -> None:
        """Call it after the plant has taken the tick's readings."""
        for node, circuit in self._plant.circuits.items():
            if not circuit.measures or circuit.reading is None:
                self._finders[node].interrupt()
            elif circuit.reading.at > self._surveyed[node]:
                self._surveyed[node] = circuit.reading.at
                self._survey(node, circuit, now)
            problem = self._meter_problem(circuit, now)
            self._alarms.set(f"stale:{circuit.name}", problem and f"{_label(circuit.name)} {problem}")
        if now - self._reviewed >= _REVIEW_S:
            self._reviewed = now
            self._review_doubts(now)

    def _review_doubts(self, now: float) -> None:
        """Doubt the chargers whose phases a meter could have confirmed by now, and has not."""
        watched = {
            name
            for node, circuit in self._plant.circuits.items()
            if circuit.reading and circuit.reading.currents_a and self._wiring.site.site.phases > 1
            for name in self._behind[node]
        }
        overloaded = {
            name
            for node, circuit in self._plant.circuits.items()
            if circuit.outlasts_first_cut(now)
            for name in self._behind[node]
        }
        for name in watched:
            if any(_is_unbalanced(one) for one in self._fleet.chargers[name].connectors):
                since = self._unbalanced_since.setdefault(name, now)
            else:
                since = math.inf
                self._unbalanced_since.pop(name, None)
            self.survey.review(name, now - since >= _STEP_S, name in overloaded, now)
        self._apply_orders()
        self._apply_gains(now)

    def _survey(self, node: int, circuit: MeteredCircuit, now: float) -> None:
        plant, reading, site = self._plant, circuit.reading, self._wiring.site
        battery, pv_kw = plant.battery_reading(now), plant.pv_kw(now)
        if reading is None or (node == 0 and ((site.pv and pv_kw is None) or (site.battery and not battery))):
            self._finders[node].interrupt()
            return
        sources_kw = (battery.power_kw if battery else 0.0) - (pv_kw or 0.0) if node == 0 else 0.0
        cars = {
            connector.outlet: _car_reading(connector, now)
            for name in self._behind[node]
            for connector in self._fleet.chargers[name].connectors
            if connector.session is not None
        }
        # Chargers report real amperes, so the meter's power is divided by the real voltage.
        meter_a, volts = list(circuit.shown_a), [one for one in reading.voltages_v or () if one]
        if volts and 0.8 < (share := sum(volts) / len(volts) / self._wiring.voltage_v) < 1.2:
            meter_a[TOTAL] /= share
        settle_s = math.inf if circuit.watch.awaits_rise(now) else circuit.watch.lag_s
        if step := self._finders[node].watch(
            reading.at, meter_a, self._wiring.amps(sources_kw), cars, settle_s
        ):
            self.survey.learn(circuit.name, step, reading.currents_a is not None, now)
            if self._apply_orders():
                for other in plant.circuits.values():
                    other.explained()
            self._apply_gains(now)

    def _apply_orders(self) -> bool:
        """Budget each charger on the phases that it may be on. Returns whether a wrong order was found."""
        found_one = False
        for name, order in self.survey.orders.items():
            charger, orders = self._fleet.chargers[name], self.survey.possible_orders(name)
            advice = wiring_advice(name, order)
            is_unconfirmed = order.standing is Standing.UNCONFIRMED
            if (orders, is_unconfirmed) != (charger.wirings, charger.is_unconfirmed):
                charger.wirings, charger.is_unconfirmed, self._fleet.changed = orders, is_unconfirmed, True
                found_one |= advice is not None
                for connector in charger.connectors:
                    connector.place()
            self._alarms.set(f"wiring:{name}", advice)
        self.has_unconfirmed_chargers = any(one.is_unconfirmed for one in self._fleet.chargers.values())
        return found_one

    def _apply_gains(self, now: float) -> None:
        for circuit in self._plant.circuits.values():
            gains = self.survey.gains[circuit.name]
            circuit.gains = [gain.in_force(now) for gain in gains]
            circuit.is_proven_wrong = any(gain.is_wrong for gain in gains)

    def _meter_problem(self, circuit: MeteredCircuit, now: float) -> str | None:
        watch = circuit.watch
        match circuit.trust:
            case Trust.SILENT if now - self._started > self._timing.meter_stale_s:
                return f"is silent, so {_WORST_CASE}"
            case Trust.FROZEN:
                return f"answers, but its values stand still, so {_WORST_CASE}"
            case Trust.SLOW:
                late_s = max(watch.refresh_s + 1, watch.delay_s)
                return (
                    f"takes about {late_s:.0f} s to show a change, so {_WORST_CASE}. Make it faster, or "
                    f"accept longer overloads and set meter_stale_s = {math.ceil(late_s) + 2} under [safety]"
                )
            case Trust.MISFITTED | Trust.IMPOSSIBLE if mistake := self._likely_mistake(circuit, now):
                return f"{mistake}. Until then {_WORST_CASE}"
        return None

    def _likely_mistake(self, circuit: MeteredCircuit, now: float) -> str | None:
        """A line for the site file is given only on evidence that one coincidence cannot produce."""
        site, gains = self._wiring.site, self.survey.gains[circuit.name]
        if circuit.is_proven_wrong:
            return gain_advice(site.meters[circuit.name], [gain.value for gain in gains], site.site.phases)
        if circuit.is_discredited(now):
            return self._contradiction(circuit)
        if any(gain.seems_backwards for gain in gains):
            return "has once moved against the cars: check whether a CT is fitted backwards"
        return None

    def _contradiction(self, circuit: MeteredCircuit) -> str:
        site = self._wiring.site
        exporting = [phase for phase in range(site.site.phases) if circuit.forbidden_a[phase] < -_EXPORT_A]
        if not exporting:
            return (
                "shows less than its chargers report: check for PV that is not listed, its ct_ratio, and "
                "their wiring and circuit"
            )
        if all(circuit.gains[phase] == 1 for phase in exporting):
            return "shows more export than the listed sources give: add the generator under [pv]"
        advice = reversal_advice(site.meters[circuit.name], exporting, site.site.phases)
        return f"shows more export than the listed sources give: unless there is other PV, {advice}"


def _label(meter: str) -> str:
    return "the grid meter" if meter == "meter" else f"the meter of circuit {meter.partition(':')[2]!r}"


def _is_unbalanced(connector: Connector) -> bool:
    sample = connector.metering.sample
    is_measured = sample.currents_a is not None and not sample.is_mean
    return connector.phases < 3 and is_measured and sample.high_a >= TRICKLE_A


def _car_reading(connector: Connector, now: float) -> CarReading:
    metering, allowance, sample = connector.metering, connector.allowance, connector.metering.sample
    is_moving, since = connector.is_moving, max(metering.earlier_at, connector.began)
    if is_moving:
        since = max(connector.began, allowance.latest.sent)
    is_starting = (
        not connector.inherited
        and now - max(connector.began, metering.earlier_at) < connector.timing.reading_s
    )
    if not metering.fresh(now) and is_starting and metering.source is Source.READINGS:
        return CarReading(0.0, (0.0, 0.0, 0.0), True, True, since)  # its first reading is on its way
    limit_a = allowance.accepted.current_a
    is_over = sample.high_a > limit_a + tolerance_a(limit_a) + 3 and not is_moving
    if not (connector.charger.online and metering.fresh(now)) or sample.is_mean or is_over:
        return CarReading(None, None, False, now - allowance.changed < connector.timing.react_s, since)
    terminals_a = None
    if sample.currents_a:
        first, second, third = [*(one for one in sample.currents_a if one >= TRICKLE_A), 0.0, 0.0, 0.0][:3]
        terminals_a = first, second, third
    elif connector.charger.settings.kind == "dc" and connector.phases == 3:
        terminals_a = (sample.total_a / 3,) * 3
    limits_a = (0.0, limit_a, allowance.former_a)
    is_at_limit = any(abs(sample.high_a - one) <= tolerance_a(one) for one in limits_a)
    allowed_a = max(sample.total_a, connector.held_a(now) * sample.least_phases)
    return CarReading(sample.total_a, terminals_a, is_at_limit, is_moving, since, allowed_a)
