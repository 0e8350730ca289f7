"""The daemon's service that gives the station its outside prices and forecasts."""

from controller.station.core import Station
from drivers.clock import Clock
from drivers.feeds.feed import Feed, FeedSet, to_json
from drivers.mqtt.bus import Bus


class Feeds(FeedSet):
    def __init__(self, station: Station, bus: Bus | None, clock: Clock) -> None:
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
