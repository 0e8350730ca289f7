"""What is known about one metered circuit: whether its meter can be believed, and the room that is left.

The numbered rules are those of "What the guard believes" in docs/safety.md. Lists have one value for each
of the circuit's bounds: the three phases, then their sum.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

from controller.guard.estimate import Estimate, Sighting, Steered
from controller.guard.meter import MeterWatch
from controller.guard.timing import Timing
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring
from drivers.devices import MeterReading

#: A discredited meter is believed again after it has made sense for this long, if steps have shown it to
#: be right. Without them it takes much longer, as it may make sense only because the cars have been cut.
_DISCREDITED_S, _UNPROVEN_S = 60.0, 3600.0
#: A rise that the meter has not shown by then is held against it.
_LATEST_S = 25.0
_ROUGHLY_RIGHT = 0.5
#: Two working sensors can disagree by this much on each phase, and by this share.
_TOLERANCE_A, _TOLERANCE_SHARE = 2.0, 0.1


class Trust(Enum):
    """Only a meter that is believed can show less than the worst-case load."""

    BELIEVED = auto()
    SILENT = auto()
    FROZEN = auto()
    #: It refreshes too seldom, or shows changes too late, to end an overload in time.
    SLOW = auto()
    #: Its readings are ones that physics forbids.
    IMPOSSIBLE = auto()
    #: It follows the cars backwards, or by the wrong amount.
    MISFITTED = auto()
    #: One step has been somewhat off. That limits the cars, but it still steers the battery and PV.
    QUESTIONED = auto()


class MeteredCircuit:
    """Times are monotonic."""

    def __init__(self, name: str, worst_case_a: Sequence[float], wiring: Wiring, timing: Timing) -> None:
        self.name, self._wiring, self._timing = name, wiring, timing
        self.watch = MeterWatch(timing)
        self._estimates = [Estimate(one, timing) for one in worst_case_a]
        self._worst_case_a = worst_case_a
        self.margin_a = wiring.spread_a(timing.margin_a * wiring.site.site.phases)
        self.trust = Trust.SILENT
        #: What the meter reads for 1 A, as the cars' steps have shown it. None until one has.
        self.gains: Sequence[float | None] = (None,) * BOUNDS_PER_NODE
        #: Several steps have agreed on a wrong gain.
        self.is_proven_wrong = False
        self.reading: MeterReading | None = None
        #: The latest reading as the meter gave it, and as the current that the fuse may be feeling.
        self.shown_a = self.felt_a = [0.0] * BOUNDS_PER_NODE
        #: The last reading that physics forbade.
        self.forbidden_a = self.shown_a
        self._forbidden: list[int] = []
        self._contradicted_since, self._discredited = math.inf, -math.inf

    @property
    def measures(self) -> bool:
        """Whether the meter gives news at all, right or wrong."""
        return self.trust not in (Trust.SILENT, Trust.FROZEN)

    @property
    def overloaded(self) -> bool:
        return any(estimate.over_since is not None for estimate in self._estimates)

    def outlasts_first_cut(self, now: float) -> bool:
        """The meter shows an overload that the cars have had time to end."""
        began = now - self._timing.react_s - self.watch.lag_s
        return any(one.over_since is not None and one.over_since < began for one in self._estimates)

    def update(
        self,
        now: float,
        reading: MeterReading | None,
        steered: Sequence[Steered],
        sources_a: tuple[float, float],
        limits_a: Sequence[float],
        rose_after: float | None = None,
    ) -> None:
        """Take one tick. `sources_a` is what the battery draws and what PV gives, summed over the phases.

        `rose_after` is set if a charger has just measured a rise, to the time of its reading before.
        """
        for estimate, one in zip(self._estimates, steered, strict=True):
            estimate.note(now, one)
        if reading is None or now - reading.at > self._timing.meter_stale_s:
            self.watch.interrupted()
            self._distrust(Trust.SILENT)
            return
        is_new, self.reading = reading is not self.reading, reading
        if is_new:
            self.shown_a = self._currents_a(reading, steered)
            if self._timing.checks_devices:
                self._check(reading, steered[TOTAL], sources_a, limits_a)
        if rose_after is not None:
            self.watch.cars_rose(now, rose_after, self._estimates[TOTAL].since(rose_after).low_a)
        self.watch.look_for_rise(now, steered[TOTAL].low_a)
        if self.watch.frozen(now):
            self._distrust(Trust.FROZEN)
            return
        self.trust = self._judge(now)
        if is_new:
            self._estimate(reading, limits_a)

    def other_a(self, pv_a: Sequence[float]) -> list[float] | None:
        """The load beside the chargers and the battery. None if the meter says nothing about it."""
        if not self.measures:
            return None
        # Rule 1: no reading makes it less than nothing, apart from what the listed PV is measured to give.
        # Rule 5: a meter in doubt can only add to the worst case.
        least_a = [-one for one in pv_a] if self.trust is Trust.BELIEVED else self._worst_case_a
        return [
            max(floor_a, -math.inf if estimate.other_a is None else estimate.other_a)
            for floor_a, estimate in zip(least_a, self._estimates, strict=True)
        ]

    def withheld_a(self) -> list[float]:
        """Rule 2: room that the estimate shows, but that no raise may be paid from yet."""
        if self.trust is not Trust.BELIEVED:
            return [0.0] * BOUNDS_PER_NODE
        if self._contradicted_since < math.inf:
            return [math.inf] * BOUNDS_PER_NODE
        return [one.unseen_a(felt_a) for one, felt_a in zip(self._estimates, self.felt_a, strict=True)]

    def is_discredited(self, now: float) -> bool:
        is_proven = all(self.gains[bound] == 1 for bound in self._forbidden)
        return now - self._discredited < (_DISCREDITED_S if is_proven else _UNPROVEN_S)

    def explained(self) -> None:
        """The contradiction has been traced to another device, so the meter gets a fresh start."""
        self._contradicted_since, self._discredited = math.inf, -math.inf
        for estimate in self._estimates:
            estimate.forget()

    def _judge(self, now: float) -> Trust:
        wrong = [gain for gain in self.gains if gain is not None and gain != 1]
        if wrong and (self.is_proven_wrong or not all(_ROUGHLY_RIGHT < gain < 1 for gain in wrong)):
            return Trust.MISFITTED
        if self.is_discredited(now):
            return Trust.IMPOSSIBLE
        if self.watch.is_too_slow(now):
            return Trust.SLOW
        return Trust.QUESTIONED if wrong else Trust.BELIEVED

    def _distrust(self, trust: Trust) -> None:
        self.trust, self._contradicted_since = trust, math.inf
        for estimate in self._estimates:
            estimate.forget()

    def _currents_a(self, reading: MeterReading, steered: Sequence[Steered]) -> list[float]:
        total_a = self._wiring.amps(reading.power_kw)
        if reading.currents_a is not None:
            return [*reading.currents_a, total_a]
        # The meter gives only power. The cars' phases are known, and the rest is taken as balanced.
        rest_a = self._wiring.spread_a(total_a - steered[TOTAL].low_a)
        return [*(rest_a[phase] + steered[phase].low_a for phase in range(TOTAL)), total_a]

    def _check(
        self, reading: MeterReading, total: Steered, sources_a: tuple[float, float], limits_a: Sequence[float]
    ) -> None:
        """Rule 5: hold a reading against what the chargers measure and the sources can give."""
        (battery_a, pv_a), total_a, at = sources_a, self.shown_a[TOTAL], reading.at
        self.watch.read(
            reading, total_a - battery_a + pv_a, total_a, (total.measured_a - pv_a, total.high_a - pv_a)
        )
        forbidden, earliest = [], max(self.watch.earliest(at), at - self.watch.lag_s - _LATEST_S)
        for bound in range(BOUNDS_PER_NODE) if reading.currents_a else (TOTAL,):
            least_a = self._estimates[bound].since(earliest).physical_a
            slack_a = _TOLERANCE_A * (3 if bound == TOTAL else 1) + _TOLERANCE_SHARE * abs(least_a)
            if self.shown_a[bound] < least_a - slack_a:
                forbidden.append(bound)
        if not forbidden:
            self._contradicted_since = math.inf
            return
        self._contradicted_since = min(self._contradicted_since, at)
        # A charger's report can be some seconds behind the meter, so a short contradiction proves nothing.
        # Rule 3: an over-limit current does not wait for its sign to be settled.
        over_limit = any(-self.shown_a[bound] > limits_a[bound] for bound in forbidden)
        if over_limit or at - self._contradicted_since >= 2 * self._timing.meter_stale_s:
            self.forbidden_a, self._forbidden, self._discredited = self.shown_a, forbidden, at

    def _estimate(self, reading: MeterReading, limits_a: Sequence[float]) -> None:
        self.felt_a = self.shown_a
        if self.trust in (Trust.IMPOSSIBLE, Trust.MISFITTED):
            total = self.gains[TOTAL]
            gains = [total if gain is None and total and total > 1 else gain for gain in self.gains]
            self.felt_a = [_felt_a(*pair) for pair in zip(self.shown_a, gains, strict=True)]
            if reading.currents_a:
                self.felt_a[TOTAL] = sum(self.felt_a[:TOTAL])
        lag_s, earliest = self.watch.lag_s, self.watch.earliest(reading.at)
        for bound, estimate in enumerate(self._estimates):
            sighting = Sighting(self.felt_a[bound], reading.at, lag_s, earliest)
            estimate.update(sighting, limits_a[bound], self.margin_a[bound])


def _felt_a(shown_a: float, gain: float | None) -> float:
    """Rule 3: a doubted meter's current is an import, unless the cars' steps have shown its direction.

    A reading that is too low is not scaled up, as that would multiply its noise. The worst case covers it.
    """
    return abs(shown_a) if gain is None else math.copysign(1, gain) * shown_a / max(1.0, abs(gain))
