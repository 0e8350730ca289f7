"""What a charger's own readings say that one car draws, and how far those readings can be believed."""

import math
from enum import Enum, auto
from typing import NamedTuple

from controller.chargers.register import Mean, Register
from controller.guard.timing import Timing
from controller.site.file import Charger
from drivers.charger import Measured, Phases

#: A phase with less than this is not in use, and a car with less is not charging.
TRICKLE_A = 0.8
#: A reading of this much shows which phases are in use.
CLEAR_READING_A = 4.0
#: The voltage may be this far over nominal, and power with it.
_OVERVOLTAGE = 1.1
#: Reported power is wrong if the register differs from it by more than this share.
_AGREEMENT_SHARE = 0.2
#: A register that is off by more than this factor has a wrong unit, and says nothing about the power.
_UNIT_ERROR = 10.0
#: A charger may have a higher rating than the site file gives it.
_MOST_RATINGS = 2.5
#: A charger says that energy flows at most this long after it began to.
_STATUS_LAG_S = 3.0


class Source(Enum):
    """Which of the charger's measurements is believed."""

    READINGS = auto()
    #: Its currents and power disagree with its energy register, which is the one that is calibrated.
    REGISTER = auto()
    #: It repeats the same values while it says that energy flows, so it counts as not measuring.
    FROZEN = auto()


class Sample(NamedTuple):
    """One reading in the guard's terms. Currents are negative while the car discharges."""

    #: The current on the most loaded phase, and the sum over the phases.
    high_a: float
    total_a: float
    power_kw: float
    #: The fewest phases that can carry it.
    least_phases: int
    #: By the charger's labels. None unless it has really measured each phase.
    currents_a: Phases | None = None
    #: It is a mean over a longer time, from the register.
    is_mean: bool = False


NOTHING = Sample(0.0, 0.0, 0.0, 0, (0.0, 0.0, 0.0))


class Metering:
    """Lasts for one session. Times are monotonic."""

    def __init__(self, charger: Charger, volts: float, timing: Timing) -> None:
        self._charger, self._volts, self._timing = charger, volts, timing
        self._rated_a = charger.rated_a(volts)
        self.register = Register()
        #: When the register last agreed with the other readings.
        self.corroborated = -math.inf
        self.source = Source.READINGS
        self.sample = NOTHING
        #: When `sample` was taken, and when the one before it was.
        self.at = self.earlier_at = -math.inf
        #: The current on the least loaded of the phases in use.
        self.low_a = 0.0
        #: Minus infinity once the charger's status has contradicted `sample`.
        self._fresh_until = -math.inf
        self._interval_s = 0.0
        self._values: object = None
        self._disagreements = 0
        #: The labels of the phases in use: all of the charger's until readings show fewer.
        self.labels = tuple(range(charger.phases))
        self._fewer_labels: tuple[int, ...] | None = None
        self._implied_phases = 1

    @property
    def relies_on_register(self) -> bool:
        return self.sample.is_mean or self.sample is NOTHING or self.source is Source.REGISTER

    def fresh(self, now: float) -> bool:
        return now < self._fresh_until

    def interpret(self, reading: Measured, now: float, offered_a: float) -> Sample | None:
        """What the reading says about the present, if anything. Pass that to `accept` to believe it."""
        mean = None
        if reading.register_kwh is not None:
            if self.register.is_history(reading.register_kwh):
                return None
            most_kw = _MOST_RATINGS * self._rated_a * 3 * self._volts / 1000
            mean = self.register.read(now, reading.register_kwh, reading.power_kw, most_kw)
            self._review_source(reading, mean, now)
        sample = self._reported(reading, offered_a) if self.source is Source.READINGS else None
        # Some chargers send their register more often than their other readings.
        has_better = self.source is Source.READINGS and not self.sample.is_mean and self.sample is not NOTHING
        if sample is None and mean is not None and not (has_better and now - self.at < 2 * self._interval_s):
            return self._from_mean(mean.power_kw, offered_a)
        # Rule 5: no charger gives this much, so the reading is a spike.
        return sample if sample and sample.high_a <= _MOST_RATINGS * self._rated_a else None

    def accept(self, sample: Sample, now: float) -> None:
        if self._fresh_until > -math.inf:
            # Readings that we asked for come early, so the estimate only shrinks slowly.
            self._interval_s = min(120.0, max(now - self.at, 0.9 * self._interval_s))
            self.earlier_at = self.at
        if sample.currents_a is None:
            self._implied_phases = max(self._implied_phases, sample.least_phases)
        elif self._charger.phases > 1:
            self._learn_labels(sample.currents_a)
        self._hold(sample, now)

    def stopped(self, now: float) -> None:
        """The charger says that no energy flows."""
        self._hold(NOTHING, now)
        self.earlier_at = now - _STATUS_LAG_S
        self.register.restart(now)

    def resumed(self, now: float) -> None:
        """The charger says that energy flows, so an earlier zero is out of date."""
        if abs(self.sample.high_a) < TRICKLE_A:
            self._fresh_until, self.earlier_at = -math.inf, now - _STATUS_LAG_S

    def settle_on_one_phase(self) -> None:
        """The charger was asked for one phase, so one reading that shows it is enough."""
        if self.sample.currents_a and len(self.labels) > 1:
            self.labels, self.low_a = (self.sample.currents_a.index(self.sample.high_a),), self.sample.high_a

    def forget_phases(self) -> None:
        self.labels, self._fewer_labels, self._implied_phases = tuple(range(self._charger.phases)), None, 1

    def _hold(self, sample: Sample, now: float) -> None:
        self.sample, self.at = sample, now
        self._fresh_until = now + max(self._timing.reading_s, 3 * self._interval_s)
        if sample.currents_a is None or self._charger.phases == 1:
            self.low_a = sample.total_a / len(self.labels)
        else:
            self.low_a = sorted(sample.currents_a)[-len(self.labels)]

    def _review_source(self, reading: Measured, mean: Mean | None, now: float) -> None:
        """Rule 4: the register is a measurement too, so hold the other readings against it."""
        values = reading.currents_a, reading.power_kw, reading.register_kwh
        repeats, self._values = values == self._values, values
        if repeats and reading.power_kw and (self.source is Source.FROZEN or self.register.is_stuck):
            self.source, self._fresh_until = Source.FROZEN, -math.inf
            return
        if mean is not None and mean.reported_kw is not None:
            low_kw, high_kw = mean.reported_kw
            agrees = (1 - _AGREEMENT_SHARE) * low_kw <= mean.power_kw <= (1 + _AGREEMENT_SHARE) * high_kw
            wrong_unit = mean.power_kw * _UNIT_ERROR < low_kw
            self._disagreements = 0 if agrees or wrong_unit else self._disagreements + 1
            self.corroborated = now if agrees else self.corroborated
        self.source = Source.REGISTER if self._disagreements >= 2 else Source.READINGS

    def _reported(self, reading: Measured, offered_a: float) -> Sample | None:
        charger, power_kw = self._charger, reading.power_kw
        if reading.currents_a is None or charger.kind == "dc" or (power_kw or 0.0) < 0:
            return None if power_kw is None else self._from_power(power_kw, offered_a)
        first, second, third = map(abs, reading.currents_a)
        high_a, total_a = max(first, second, third), first + second + third
        if charger.phases == 1:
            return Sample(high_a, high_a, power_kw or high_a * self._volts / 1000, 1, (high_a, 0.0, 0.0))
        if power_kw is None:
            # The driver gives one unlabelled current as three equal ones.
            is_measured, power_kw = not first == second == third > 0, total_a * self._volts / 1000
        else:
            by_power_a = power_kw * 1000 / self._volts
            is_measured = by_power_a <= 1.3 * total_a + 2 and (
                first != third or total_a <= 1.3 * by_power_a + 2
            )
            total_a = total_a if is_measured else by_power_a
        if not is_measured:
            return Sample(high_a, total_a, power_kw, round(total_a / high_a) if high_a else 0)
        used = (first >= TRICKLE_A) + (second >= TRICKLE_A) + (third >= TRICKLE_A)
        return Sample(high_a, total_a, power_kw, used, (first, second, third))

    def _from_power(self, power_kw: float, offered_a: float) -> Sample:
        charger, count = self._charger, len(self.labels)
        total_a = power_kw * 1000 / self._volts / charger.outlet_share(power_kw)
        if total_a <= 0 or charger.kind == "dc":
            return Sample(total_a / count, total_a, power_kw, count if total_a else 0)
        # The phases are unknown: take the fewest that could carry this power within the offer.
        phases = min(count, self._implied_phases)
        while phases < count and total_a / phases > _OVERVOLTAGE * offered_a:
            phases += 1
        high_a = total_a / phases
        if high_a <= _OVERVOLTAGE * offered_a:
            high_a = min(high_a, offered_a)
        return Sample(high_a, total_a, power_kw, phases, (high_a, 0.0, 0.0) if charger.phases == 1 else None)

    def _from_mean(self, power_kw: float, offered_a: float) -> Sample:
        """A mean is rough, so one that is close to the offer is taken to be the offer."""
        sample = self._from_power(power_kw, offered_a)
        return sample._replace(total_a=min(sample.total_a, sample.high_a * sample.least_phases), is_mean=True)

    def _learn_labels(self, currents_a: Phases) -> None:
        used = tuple(label for label in range(3) if currents_a[label] >= TRICKLE_A)
        everything = tuple(range(self._charger.phases))
        if self.labels != everything and not set(used) <= set(self.labels):
            both = tuple(sorted({*used, *self.labels}))
            self.labels, self._fewer_labels = both if len(both) < len(everything) else everything, None
        elif max(currents_a) >= CLEAR_READING_A:
            # Some cars start on one phase and add the others, so one reading is not enough.
            if used == self._fewer_labels and len(used) < len(everything):
                self.labels = used
            self._fewer_labels = used
