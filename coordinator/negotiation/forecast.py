"""A run's price and load forecasts: from the feeds where they have values, else from the feeder file."""

from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo

import numpy as np

from coordinator.feeder import Feeder
from coordinator.negotiation.admm import Market, Station
from coordinator.settings.file import FeederFile
from drivers.clock import DAY_S, QUARTER_S
from drivers.series import Array, Series

#: A first slot shorter than this would make the stations' problems ill-conditioned.
_SHORTEST_SLOT_S = 60


def slot_edges(now: float, end: float, slot_s: float) -> Array:
    """From now until `end` or just after. All but the first edge are multiples of the slot length."""
    edges = np.arange(now // slot_s, -(-end // slot_s) + 1) * slot_s
    edges[0] = min(np.floor(now), edges[1] - _SHORTEST_SLOT_S)
    return edges


def daily(values: Sequence[float], edges: Array, zone: tzinfo) -> Array:
    """The mean over each slot of a list that is spread over the local day."""
    quarters = np.arange(edges[0] // QUARTER_S, edges[-1] // QUARTER_S + 2) * QUARTER_S
    local = [datetime.fromtimestamp(start, zone) for start in quarters[:-1].tolist()]
    index = [(moment.hour * 60 + moment.minute) * len(values) // 1440 for moment in local]
    return Series(quarters, np.array(values, dtype=float)[index]).means(edges)


def _known(series: Series | None, edges: Array, otherwise: Array, repeat_days: int = 0) -> Array:
    """Slot means. A gap is filled from the same time up to `repeat_days` earlier, or from `otherwise`."""
    if series is None:
        return otherwise
    values = series.means(edges)
    for days in range(1, repeat_days + 1):
        values = np.where(np.isnan(values), series.means(edges - days * DAY_S), values)
    return np.where(np.isnan(values), otherwise, values)


def market_on(
    settings: FeederFile,
    feeder: Feeder,
    edges: Array,
    series: Mapping[str, Series],
    stations: Sequence[Station],
) -> Market:
    """Tomorrow's prices are taken as today's until they are published. Load is never guessed that way."""
    zone, prices = settings.feeder.zone, settings.prices
    load = series.get("load")
    scale = Series(load.edges, load.values / feeder.load_kva.real.sum()) if load else None
    return Market(
        feeder,
        edges,
        load_scale=_known(scale, edges, daily(settings.feeder.load_scale, edges, zone)),
        buy_per_kwh=_known(series.get("price"), edges, daily(prices.price_per_kwh, edges, zone), 2),
        sell_per_kwh=_known(
            series.get("export_price"), edges, daily(prices.export_price_per_kwh, edges, zone), 2
        ),
        loss_per_kwh=daily(prices.loss_price_per_kwh, edges, zone),
        stations=tuple(stations),
    )
