"""How promptly one meter follows the current: its refresh, its delay, and whether it has frozen."""

import math
from collections import deque
from statistics import median_high, median_low
from typing import NamedTuple

from controller.guard.timing import Timing
from drivers.devices import MeterReading

#: A change of this size, summed over the phases, must show on a working meter.
CLEAR_MOVE_A = 5.0
#: The meter has shown a rise once it has followed by this share, which allows for a wrong scale.
_SHOWN_SHARE = 0.4
#: A rise that has not shown by then was hidden by the building's load.
_GIVE_UP_S = 60.0
_USUAL_WAIT_S = 30.0
_LATE_FOR_S = 3600.0
_HISTORY_S = 150.0
#: A meter whose voltage has changed at this many readings in a row is expected to keep changing.
_LIVELY_READINGS = 20
#: With less current than this, a working meter may well show the same values for a long time.
_IDLE_A = 0.5


class _Rise(NamedTuple):
    """A rise that chargers have measured, and that the meter has yet to show."""

    began: float
    reported: float
    #: The least that we steered before it.
    base_a: float


class MeterWatch:
    """Times are monotonic, and currents are summed over the phases."""

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._last: MeterReading | None = None
        self._changed = -math.inf
        #: The range that what we steer has stayed in since then. It is empty once that has moved.
        self._steered_since = (-math.inf, math.inf)
        #: Since when it has stood still although what we steer has clearly moved.
        self._outrun_since = math.inf
        self._lively, self._timed = 0, -math.inf
        self._history: deque[tuple[float, float]] = deque()
        self._rise: _Rise | None = None
        self._stills_s: deque[float] = deque(maxlen=5)
        self._delays_s: deque[float] = deque(maxlen=3)
        #: How long its values stand still between two measurements. 0 if each reading is new.
        self.refresh_s = 0.0
        #: How much later than the chargers it shows a change.
        self.delay_s = 0.0

    @property
    def lag_s(self) -> float:
        """How old the state that a reading describes can be."""
        return self._timing.meter_lag_s + max(self.refresh_s, self.delay_s)

    def is_too_slow(self, now: float) -> bool:
        """A delay is tried again after a while, as cars that the worst case has paused make no more rises."""
        most_s = self._timing.meter_stale_s + 1
        is_late = len(self._delays_s) > 1 and min(self._delays_s) > most_s and now - self._timed < _LATE_FOR_S
        return is_late or self.refresh_s > most_s

    def awaits_rise(self, now: float) -> bool:
        """Cars have risen, and the meter has not followed, but may yet."""
        return self._rise is not None and now - self._rise.reported < _USUAL_WAIT_S

    def frozen(self, now: float) -> bool:
        """Its values stand still although they never used to, or although the cars have moved."""
        timing = self._timing
        patience_s = max(timing.meter_stale_s, 1.5 * self.refresh_s)
        if self._lively >= _LIVELY_READINGS and self._last and self._last.at - self._changed > 2 * patience_s:
            return True
        return now - self._outrun_since > patience_s + timing.meter_lag_s

    def earliest(self, at: float) -> float:
        """The earliest moment that the reading taken at `at` may describe."""
        if not self._timing.checks_devices:
            return at
        # An unchanged reading is as old as its first sight, up to the time in which a freeze is found out.
        earliest = max(self._changed, at - self._timing.meter_stale_s - self._timing.meter_lag_s) - self.lag_s
        return min(earliest, self._rise.began) if self._rise else earliest

    def cars_rose(self, now: float, began: float, base_a: float) -> None:
        """Chargers have just measured a rise, which happened after `began`."""
        self._rise = self._rise or _Rise(began, now, base_a)

    def look_for_rise(self, now: float, low_a: float) -> None:
        """Time how long the meter takes to show the rise. `low_a` is the least that we steer now."""
        rise = self._rise
        if rise is None:
            return
        size_a = low_a - rise.base_a
        if size_a < CLEAR_MOVE_A or now - rise.reported > _GIVE_UP_S or not self._history:
            self._rise = None  # others have made up for it
            return
        latest_a = lowest_a = self._history[-1][1]
        for at, earlier_a in reversed(self._history):
            lowest_a = min(lowest_a, earlier_a)
            if at <= rise.began:
                break
        if latest_a - lowest_a >= _SHOWN_SHARE * size_a:
            self._rise, self._timed = None, now
            self._note_delay(now - rise.reported, latest_a - lowest_a <= (2 - _SHOWN_SHARE) * size_a)

    def read(
        self, reading: MeterReading, loads_a: float, total_a: float, steered: tuple[float, float]
    ) -> None:
        """Take a new reading of `total_a`, of which `loads_a` is left without the battery and PV.

        `steered` is the range of the cars, the battery and PV together.
        """
        last, self._last = self._last, reading
        if last is None or _values(reading) != _values(last):
            if last is not None:
                self._learn_refresh(last, reading, total_a)
            self._changed, self._steered_since, self._outrun_since = reading.at, steered, math.inf
        else:
            low_a, high_a = max(self._steered_since[0], steered[0]), min(self._steered_since[1], steered[1])
            self._steered_since = low_a, high_a
            if low_a - high_a > CLEAR_MOVE_A:
                self._outrun_since = min(self._outrun_since, reading.at)
        history = self._history
        history.append((reading.at, loads_a))
        while len(history) > 1 and history[1][0] < reading.at - _HISTORY_S:
            history.popleft()

    def interrupted(self) -> None:
        """The meter is silent, so the time that a rise takes to show says nothing about its delay."""
        self._rise = None

    def _learn_refresh(self, last: MeterReading, reading: MeterReading, total_a: float) -> None:
        still_s, is_idle = last.at - self._changed, abs(total_a) < _IDLE_A
        voltage_changed = reading.voltages_v != last.voltages_v
        prompt = still_s <= max(self._timing.meter_stale_s, 1.5 * self.refresh_s)
        self._lively = self._lively + 1 if voltage_changed and prompt and not is_idle else 0
        # Standing still tells the refresh only if we were reading all along, and there was news to show.
        watched = reading.at - last.at <= self._timing.meter_stale_s
        if not watched:
            return
        if still_s == 0 or (voltage_changed and not is_idle):
            self._note_still(min(still_s, _GIVE_UP_S))
        elif self._outrun_since < math.inf:
            self._note_still(min(last.at - self._outrun_since, _GIVE_UP_S))

    def _note_still(self, still_s: float) -> None:
        self._stills_s.append(still_s)
        self.refresh_s = median_high(self._stills_s)

    def _note_delay(self, delay_s: float, is_exact: bool) -> None:
        """The building can hide a rise for a while, so a long delay counts only if the meter then shows
        no more than that rise.
        """
        stale_s = self._timing.meter_stale_s
        if delay_s > stale_s and not is_exact:
            return
        self._delays_s.append(delay_s)
        self.delay_s = median_low(self._delays_s)
        if min(self._delays_s) <= stale_s and delay_s <= stale_s:
            self.delay_s = min(self.delay_s, stale_s)
        if delay_s <= 1:
            self._note_still(0.0)  # a meter without noise shows its refresh in no other way


def _values(reading: MeterReading) -> object:
    return reading.power_kw, reading.currents_a, reading.voltages_v
