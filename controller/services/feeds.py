"""The daemon's service that gives the station its outside prices and forecasts."""

from collections.abc import Mapping
from typing import Protocol

from controller.services.base_view import BaseView
from drivers.clock import Clock
from drivers.feeds.feed import Feed, FeedSet, to_json
from drivers.mqtt.bus import Bus
from drivers.series import Series


class StationView(BaseView, Protocol):
    """The part of `Station` that the feeds may use."""

    # What it reads.

    @property
    def series(self) -> Mapping[str, Series]: ...

    # What it sets.

    def set_series(self, name: str, series: Series) -> None: ...


class Feeds(FeedSet):
    def __init__(self, station: StationView, bus: Bus | None, clock: Clock) -> None:
        def changed(name: str, feed: Feed) -> None:
            station.alarms.set(f"feed:{name}", feed.problem and f"feeds.{name}: {feed.problem}")
            if feed.series and feed.series is not station.series.get(name):
                station.set_series(name, feed.series)
                station.ledger.put(f"feed:{name}", to_json(feed.series, clock.utc()))

        super().__init__(
            station.site.feeds, clock, bus, lambda name: station.ledger.get(f"feed:{name}"), changed
        )
        for name, series in self.series.items():
            station.set_series(name, series)
