"""Import and export bands that keep the feeder within limits however the stations use them.

Voltages fall as any station imports more, so two power flows bound every combination: all stations at their
import band, and all at their export band. A band always includes zero, since a guard can stop drawing or
feeding in but cannot promise to go on doing so.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from coordinator.feeder.flow import OVERLOAD_PU, TOLERANCE_PU, power_flow
from coordinator.feeder.market import Market, Station
from coordinator.feeder.network import Feeder, Index
from drivers.series import Array

#: Bands grow in passes, and each pass takes this share of the growth that would fit. The remainder lets
#: stations far from the bottleneck keep growing, and the last pass hands it out.
_FILLINGS = (0.95, 0.95, 0.95, 1.0)
_NEAR = 0.25  # of the strongest influence on a bottleneck


def _worst_excess(market: Market, slots: Index, bands_kw: Array) -> Array:
    """The most that each limit is broken anywhere inside the bands, stacked as (import, export)."""
    feeder = market.feeder
    corners_kw = feeder.at_buses(market.rows, np.hstack([bands_kw[0], -bands_kw[1]]))
    flow = power_flow(feeder, np.tile(market.load_scale[slots], 2), corners_kw)
    importing, exporting = np.hsplit(flow.excess_pu, 2)
    # A line that exports carries most current while the stations elsewhere pull its voltage down.
    low_pu, high_pu = np.hsplit(np.abs(flow.phasor), 2)
    loading = np.hsplit(flow.loading, 2)[1] * high_pu / low_pu
    exporting[-len(loading) :] = OVERLOAD_PU * (loading - 1)
    return np.maximum(importing, exporting)


def _reach(
    market: Market, slots: Index, start_kw: Array, more_kw: Array, allowed: Array
) -> tuple[Array, Index]:
    """Per slot, a verified share of `more_kw` that fits, by false position, and the limit that stops it."""
    safe, unsafe = np.zeros(len(slots)), np.ones(len(slots))
    above = _worst_excess(market, slots, start_kw + more_kw) - allowed
    limit = above.argmax(axis=0)
    if (fits := above.max(axis=0) <= 0).all():
        return unsafe, limit
    safe[fits] = 1.0
    below = np.minimum(_worst_excess(market, slots, start_kw) - allowed, 0)
    for _ in range(12):
        crossing = np.where(above > 0, below / np.minimum(below - above, -1e-15), 1.0)
        limit, step = crossing.argmin(axis=0), 0.99 * crossing.min(axis=0) * (unsafe - safe)
        if (step < 2e-3).all():
            break
        tried = _worst_excess(market, slots, start_kw + (safe + step) * more_kw) - allowed
        fits = tried.max(axis=0) <= 0
        safe, unsafe = np.where(fits, safe + step, safe), np.where(fits, unsafe, safe + step)
        below, above = np.where(fits, tried, below), np.where(fits, above, tried)
    return safe, limit


def _behind(market: Market, limits: Index, growing: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the growing bands bear most on each slot's limit."""
    feeder = market.feeder
    kind, row = np.divmod(limits, len(feeder.buses))
    place = np.zeros((len(feeder.buses), len(limits)))
    place[row, np.arange(len(limits))] = 1.0
    shared = feeder.upstream(np.abs(feeder.impedance)[:, None] * feeder.downstream(place))
    influence = np.where(kind == 2, feeder.upstream(place), shared)[market.rows]
    influence = influence * growing * np.array([kind != 1, kind != 0])[:, None]
    return np.asarray(influence >= _NEAR * influence.max(axis=(0, 1), initial=0))


def _fill(market: Market, start_kw: Array, goal_kw: Array, slack_pu: float) -> Array:
    """Move every band the same share of the way to its goal; those behind a bottleneck stop there."""
    bands_kw, slots = start_kw.copy(), np.arange(start_kw.shape[2])
    allowed = np.maximum(_worst_excess(market, slots, start_kw), slack_pu)
    growing = goal_kw > start_kw
    for part in _FILLINGS:
        if part == 1:
            growing = goal_kw > bands_kw + 1e-9
        slots = np.flatnonzero(growing.any(axis=(0, 1)))
        if not len(slots):
            continue
        more_kw = ((goal_kw - bands_kw) * growing)[..., slots]
        share, limits = _reach(market, slots, bands_kw[..., slots], more_kw, allowed[:, slots])
        bands_kw[..., slots] += np.where(share < 1, part * share, 1.0) * more_kw
        growing[..., slots] &= (share < 1) & ~_behind(market, limits, growing[..., slots])
    return bands_kw


def _grow(market: Market, start_kw: Array, goal_kw: Array, slack_pu: float) -> Array:
    """Imports, then exports: they meet different bottlenecks, and one must not hold back the other."""
    imports_kw = _fill(market, start_kw, np.array([goal_kw[0], start_kw[1]]), slack_pu)
    return _fill(market, imports_kw, np.array([imports_kw[0], goal_kw[1]]), slack_pu)


def share_bands(market: Market, import_kw: Array, floor_kw: Array, ceiling_kw: Array) -> Array:
    """Bands stacked as (import, export): first the floors, then the schedules, then shares of what is left.

    Where the feeder is outside a limit even at the floors, no band makes that worse.
    """
    wanted_kw = np.clip([import_kw, -import_kw], floor_kw, ceiling_kw)
    scheduled_kw = _grow(market, floor_kw, wanted_kw, TOLERANCE_PU)
    return _grow(market, scheduled_kw, ceiling_kw, 0.0)


def default_bands(
    feeder: Feeder, stations: Sequence[Station], load_scales: Sequence[float]
) -> dict[str, tuple[float, float]]:
    """Each station's (import, export) kW that is safe at any load between the least and greatest scale."""
    scales = np.array([min(load_scales), max(load_scales)], dtype=float)
    free = np.zeros(2)
    market = Market(feeder, np.arange(3.0), scales, free, free, free, tuple(stations))
    limits_kw = np.array(market.limits_kw)
    bands_kw = _grow(market, np.zeros_like(limits_kw), limits_kw, 0.0).min(axis=2)
    return {s.id: (float(most), float(least)) for s, most, least in zip(stations, *bands_kw, strict=True)}
