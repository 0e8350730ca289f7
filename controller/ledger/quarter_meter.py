"""Integrates the site's powers into clock quarter-hours, and keeps the billing month's peak."""

from collections.abc import Callable
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.ledger.quarter import Quarter
from controller.ledger.store import Ledger
from controller.site.tariff import month_bounds
from drivers.clock import QUARTER_S, Now

#: A difference between the two clocks' progress above this is a step of the wall clock.
STEP_S = 2.0


class Flows(NamedTuple):
    """The site's powers at one moment."""

    import_kw: float = 0.0
    cars_kw: float = 0.0
    load_kw: float = 0.0
    pv_kw: float = 0.0
    battery_kw: float = 0.0
    #: False while the meter is silent: the building is then taken to draw what it last did.
    measured: bool = True


class QuarterMeter:
    def __init__(
        self, ledger: Ledger, zone: ZoneInfo, now: Now, on_quarter: Callable[[Quarter], None]
    ) -> None:
        self._ledger, self._zone, self._on_quarter = ledger, zone, on_quarter
        self._last = now
        self.flows, self.peak_kw = Flows(), 0.0
        self._month = month_bounds(now.utc, zone)[0]
        self._enter(now.utc, reload=True, resume=True)

    @property
    def import_kwh(self) -> float:
        """In the running quarter-hour."""
        return self._sums[0] / 3600

    def advance(self, now: Now) -> bool:
        """Count `flows` up to now. Returns whether the wall clock has stepped."""
        utc, self._last, elapsed_s = self._last.utc, now, now.mono - self._last.mono
        if abs(now.utc - utc - elapsed_s) > STEP_S:
            self.save()
            self._enter(now.utc, reload=True)
            return True
        while now.utc >= (end := self._start + QUARTER_S):
            self._add(end - utc)
            quarter = self.save()
            self.peak_kw = max(self.peak_kw, quarter.import_kw)
            self._on_quarter(quarter)
            self._enter(utc := end, reload=False)
        self._add(max(0.0, now.utc - utc))
        return False

    def allowed_kw(self, peak_kw: float, utc: float) -> float:
        """The import from now on with which this quarter-hour's mean comes to `peak_kw`.

        Time that was not observed is counted as if the site had imported `peak_kw`.
        """
        saved_kws = peak_kw * self._seen_s - (self._sums[0] - self._earlier_kws)
        # Spread the correction over at least a minute, because cars follow too slowly for a shorter one.
        return peak_kw + saved_kws / max(60.0, self._start + QUARTER_S - utc)

    def save(self) -> Quarter:
        import_kws, cars_kws, load_kws, pv_kws = self._sums
        load_kw = load_kws / self._measured_s if self._measured_s else None
        pv_kw = pv_kws / self._measured_s if self._measured_s else None
        quarter = Quarter(self._start, import_kws / QUARTER_S, cars_kws / QUARTER_S, load_kw, pv_kw)
        self._ledger.save_quarter(quarter)
        return quarter

    def _add(self, seconds: float) -> None:
        flows, sums = self.flows, self._sums
        self._seen_s += seconds
        sums[0] += flows.import_kw * seconds
        sums[1] += flows.cars_kw * seconds
        if flows.measured:
            self._measured_s += seconds
            sums[2] += flows.load_kw * seconds
            sums[3] += flows.pv_kw * seconds

    def _enter(self, utc: float, reload: bool, resume: bool = False) -> None:
        """Begin the quarter-hour that holds `utc`.

        `resume` continues from its stored sums. Do not use it after a clock step: time would be counted
        twice.
        """
        self._start = utc // QUARTER_S * QUARTER_S
        self._sums = [0.0] * 4
        self._seen_s = self._measured_s = 0.0
        month = month_bounds(utc, self._zone)[0]
        if reload or month != self._month:
            self._month = month
            stored = self._ledger.quarters(month, utc + 1)
            self.peak_kw = max([0.0, *(one.import_kw for one in stored)])
            if resume and stored and stored[-1].start == self._start:
                self._sums[:2] = stored[-1].import_kw * QUARTER_S, stored[-1].cars_kw * QUARTER_S
        self._earlier_kws = self._sums[0]
