"""A connector's energy register as a measurement of power, and as a check on the charger's other readings."""

import math
from collections import deque
from typing import NamedTuple

#: A mean power is given once it is known to within this share.
_ERROR_SHARE = 0.08
#: The time at which a reading arrives differs this much from the time at which it was taken.
_JITTER_S = 0.5
#: The steps in which registers count, in kWh.
_RESOLUTIONS_KWH = (1.0, 0.1, 0.01, 0.001)
#: A register that falls by less than this is an old reading. By more, it is another register.
_HISTORY_KWH = 5.0
_MOST_HISTORY = 3
_COARSEST_KWH = _RESOLUTIONS_KWH[0]
#: Even a register that is updated only now and then has moved after this much.
_FIRST_MOVE_KWH = 0.1
_STUCK_FACTOR = 2.5


class Mean(NamedTuple):
    power_kw: float
    #: The range of the mean by the power that the charger reported meanwhile. None if it reported none.
    reported_kw: tuple[float, float] | None


class Register:
    """One session's readings. Times are monotonic."""

    def __init__(self) -> None:
        self._kwh: float | None = None
        self._at = self._not_before = -math.inf
        self._resolution_kwh = _RESOLUTIONS_KWH[0]
        self._older_in_a_row = 0
        #: Where the next mean begins: the reading, its time, and the time since the reading before it.
        self._start: tuple[float, float, float] | None = None
        self._stood_still = False
        #: The least and the most energy since then by the reported power, and the last power reported.
        self._reported_kwh = (0.0, 0.0)
        self._reported_kw: float | None = None
        #: The energy that the reported power has added up to since the register last moved, and before that.
        self._unregistered_kwh = 0.0
        self._earlier_kwh: deque[float] = deque(maxlen=4)

    @property
    def is_stuck(self) -> bool:
        """By the reported power it should have moved long ago."""
        usual_kwh = max([*self._earlier_kwh, 3 * self._resolution_kwh])
        if not self._earlier_kwh:
            usual_kwh = max(_FIRST_MOVE_KWH, _resolution_kwh(self._kwh or 0.0))
        return self._unregistered_kwh > _STUCK_FACTOR * usual_kwh > 0

    def restart(self, not_before: float) -> None:
        """The current is changing, so a mean that reaches back before this time would describe nothing."""
        self._start, self._not_before = None, not_before

    def is_history(self, kwh: float) -> bool:
        """Rule 4: whether this reading is older than one already seen."""
        is_older = self._kwh is not None and 1e-6 < self._kwh - kwh < _HISTORY_KWH
        self._older_in_a_row = self._older_in_a_row + 1 if is_older else 0
        return 0 < self._older_in_a_row <= _MOST_HISTORY

    def read(self, now: float, kwh: float, reported_kw: float | None, most_kw: float) -> Mean | None:
        """Take a reading, and return the mean power up to it once that is known well enough."""
        more_kwh, gap_s = math.nan if self._kwh is None else kwh - self._kwh, now - self._at
        self._kwh, self._at = kwh, now
        if not 0 <= more_kwh <= _COARSEST_KWH + most_kw * gap_s / 3600:
            self._start, self._unregistered_kwh = None, 0.0
            return None
        if reported_kw is not None:
            self._unregistered_kwh += max(0.0, reported_kw) * gap_s / 3600
        self._add_reported(reported_kw, gap_s)
        if more_kwh == 0:
            self._stood_still = True
            return None
        self._earlier_kwh.append(self._unregistered_kwh)
        self._unregistered_kwh = 0.0
        self._resolution_kwh = min(self._resolution_kwh, _resolution_kwh(more_kwh))
        mean = self._mean(now, kwh, gap_s, most_kw)
        if mean or (self._start is None and now >= self._not_before):
            self._start, self._stood_still = (kwh, now, gap_s), False
            self._reported_kwh = (0.0, 0.0)
        return mean

    def _add_reported(self, reported_kw: float | None, gap_s: float) -> None:
        """Between two readings the power was anywhere between their values."""
        before_kw = reported_kw if self._reported_kw is None else self._reported_kw
        self._reported_kw = after_kw = before_kw if reported_kw is None else reported_kw
        if before_kw is not None and after_kw is not None:
            (low_kwh, high_kwh), hours = self._reported_kwh, gap_s / 3600
            self._reported_kwh = (
                low_kwh + min(before_kw, after_kw) * hours,
                high_kwh + max(before_kw, after_kw) * hours,
            )

    def _mean(self, now: float, kwh: float, gap_s: float, most_kw: float) -> Mean | None:
        if self._start is None or now <= self._start[1]:
            return None
        energy_kwh, span_s = kwh - self._start[0], now - self._start[1]
        # The register moved at some moment between two readings. One that moves at every reading is off by
        # no more than its resolution.
        error = max(gap_s, self._start[2]) / span_s
        if not self._stood_still:
            error = min(error, self._resolution_kwh / energy_kwh + _JITTER_S / span_s)
        power_kw = energy_kwh * 3600 / span_s
        if error > _ERROR_SHARE or power_kw > most_kw:
            return None
        low_kw, high_kw = (one * 3600 / span_s for one in self._reported_kwh)
        return Mean(power_kw, None if self._reported_kw is None else (low_kw, high_kw))


def _resolution_kwh(more_kwh: float) -> float:
    whole = (step for step in _RESOLUTIONS_KWH if abs(more_kwh - round(more_kwh / step) * step) < 1e-6)
    return next(whole, _RESOLUTIONS_KWH[-1])
