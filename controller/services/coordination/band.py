"""Turns what the coordinator has granted into the station's caps and agreement. No I/O."""

import math
from contextlib import suppress
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from controller.planning.situation import Agreement
from controller.services.coordination.station_view import StationView
from controller.site.coordination import Coordination
from controller.site.limits import Cap, Cause, Reason
from drivers.clock import Now
from drivers.feeds.feed import overlay
from drivers.mqtt.coordination import MAX_SKEW_S, Award, Schedule
from drivers.series import Series

SOURCE = "feeder"
_GRANTED, _DEFAULT = Reason(Cause.FEEDER), Reason(Cause.FEEDER, "default band")
_END_OF_TIME = 2e11

S = TypeVar("S", bound=Schedule)


class Band:
    """Keeps the station under a power band at all times: the coordinator's award, or else the default."""

    def __init__(self, station: StationView, settings: Coordination, now: Now) -> None:
        self._station, self._default_kw = station, settings.default_kw
        #: The newest award taken since start-up, which is what the station acknowledges.
        self.serial = 0
        self.award = self._stored(Award)
        self.day_ahead = self._stored(Schedule)
        self._ends = self._end_of(self.award, now) if self.award else -math.inf
        self.review(now, changed=True)

    def take(self, award: Award, now: Now) -> None:
        """Put an award in force. One that is a repeat, or older than the last, changes nothing."""
        if award.serial > self.serial:
            self.serial, self.award, self._ends = award.serial, award, self._end_of(award, now)
            self._station.ledger.put(f"coordination:{award.TOPIC}", award.model_dump())
            self.review(now, changed=True)

    def take_day_ahead(self, schedule: Schedule, now: Now) -> None:
        held = self.day_ahead
        overtaken = held is not None and schedule.edges[0] < held.edges[0] < now.utc + 2 * 86400
        if schedule != held and not overtaken:
            self.day_ahead = schedule
            self._station.ledger.put(f"coordination:{schedule.TOPIC}", schedule.model_dump())
            self.review(now, changed=True)

    def left_s(self, now: Now) -> float:
        """Seconds until the award expires on either clock, so that no step of the wall clock prolongs it."""
        return min(self.award.expires - now.utc, self._ends - now.mono) if self.award else math.inf

    def review(self, now: Now, changed: bool = False) -> None:
        if self.left_s(now) <= 0:
            self.award, changed = None, True
        if changed:
            self._apply()

    def distrust(self) -> None:
        """Until the coordinator repeats the award, use it only where it is below the default band.

        An award that is read from disk after a restart is treated the same way.
        """
        self.serial = 0
        self._apply()

    def _apply(self) -> None:
        self._station.set_caps(SOURCE, self._caps())
        self._station.agree(self._agreement())

    def _caps(self) -> list[Cap]:
        award, default_kw = self.award, self._default_kw
        if award is None:
            return [Cap(0.0, _END_OF_TIME, _DEFAULT, *default_kw)]
        bands_kw = np.column_stack([award.max_import_kw, award.max_export_kw])
        if award.serial != self.serial:
            # This award was read from disk. A lower one may have been acknowledged just before the power
            # failed.
            bands_kw = np.minimum(bands_kw, default_kw)
        # The first slot began before the award was sent, unless the station's clock is behind.
        edges = [award.edges[0] - MAX_SKEW_S, *award.edges[1:]]
        slots = zip(edges, edges[1:], bands_kw.tolist(), strict=False)
        return [
            Cap(0.0, edges[0], _DEFAULT, *default_kw),
            *(Cap(start, end, _GRANTED, *band_kw) for start, end, band_kw in slots),
            Cap(award.edges[-1], _END_OF_TIME, _DEFAULT, *default_kw),
        ]

    def _agreement(self) -> Agreement | None:
        """The agreed import and prices. Day-ahead prices fill in where the award has none.

        The day-ahead import is not followed, because that run knew too few of the cars.
        """
        award, day_ahead = self.award, self.day_ahead
        prices = day_ahead.series(day_ahead.price_per_kwh) if day_ahead else None
        if award:
            return Agreement(
                award.series(award.import_kw), overlay(prices, award.series(award.price_per_kwh))
            )
        return Agreement(Series(prices.edges, prices.values * np.nan), prices) if prices else None

    def _stored(self, kind: type[S]) -> S | None:
        with suppress(ValidationError):
            return kind.model_validate(self._station.ledger.get(f"coordination:{kind.TOPIC}"))
        return None

    @staticmethod
    def _end_of(award: Award, now: Now) -> float:
        return now.mono + award.expires - max(now.utc, award.edges[0])
