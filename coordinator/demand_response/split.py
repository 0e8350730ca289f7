"""Splits a feeder-wide task among the stations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from drivers.mqtt.coordination import Envelope
from drivers.mqtt.tasks import Order

_LEAST_KW = 0.001


class Means(NamedTuple):
    """One station's limits and flexibility, averaged over the task's duration."""

    import_limit_kw: float
    export_limit_kw: float
    #: The mean bounds of its envelope. 0 where it has shown none.
    lower_kw: float
    upper_kw: float
    present: bool


def bounds_kw(envelope: Envelope | None, start: float, end: float) -> tuple[float, float]:
    if envelope is None:
        return 0.0, 0.0
    sides = (envelope.lower_kw, envelope.upper_kw)
    lower_kw, upper_kw = (
        np.nan_to_num(envelope.series(side).means(np.array([start, end]))[0]) for side in sides
    )
    return float(lower_kw), float(upper_kw)


def split(order: Order, stations: Mapping[str, Means]) -> dict[str, Order]:
    """The parts add up to the whole. Raises ValueError if the order cannot be split."""
    if order.kind == "setpoint" or order.baseline_kw is not None:
        raise ValueError("each station has its own baseline: send a set-point or a baseline to a station")
    parts: dict[str, dict[str, float]] = {name: {} for name in stations}
    for key, shares_kw in _shares_kw(order, stations).items():
        for name, share_kw in shares_kw.items():
            parts[name][key] = share_kw
    if not any(parts.values()):
        raise ValueError("no station is there to take a part")
    return {name: order.model_copy(update=part) for name, part in parts.items() if part}


def _shares_kw(order: Order, stations: Mapping[str, Means]) -> dict[str, dict[str, float]]:
    shares_kw = {}
    import_limits_kw = {name: one.import_limit_kw for name, one in stations.items()}
    if order.goal_kw is not None:
        # Split by envelope width. If no car is flexible, split by connection: batteries may still deliver.
        widths_kw = {
            name: max(0.0, one.upper_kw - one.lower_kw) for name, one in stations.items() if one.present
        }
        weights = (
            widths_kw if sum(widths_kw.values()) > 1 else {name: import_limits_kw[name] for name in widths_kw}
        )
        shares_kw["goal_kw"] = {
            name: kw for name, kw in _parts(order.goal_kw, weights).items() if kw >= _LEAST_KW
        }
    if order.import_limit_kw is not None:
        # Cover what the cars need first. Split the rest by connection size, because an envelope shows
        # neither the building's load nor cars still to arrive.
        needs_kw = {name: max(0.0, one.lower_kw) for name, one in stations.items()}
        needed_kw = min(order.import_limit_kw, sum(needs_kw.values()))
        rest_kw = _parts(order.import_limit_kw - needed_kw, import_limits_kw)
        shares_kw["import_limit_kw"] = {
            name: kw + rest_kw[name] for name, kw in _parts(needed_kw, needs_kw).items()
        }
    if order.export_limit_kw is not None:
        export_limits_kw = {name: one.export_limit_kw for name, one in stations.items()}
        shares_kw["export_limit_kw"] = _parts(order.export_limit_kw, export_limits_kw)
    return shares_kw


def _parts(total_kw: float, weights: Mapping[str, float]) -> dict[str, float]:
    whole = sum(weights.values())
    return {name: total_kw * weight / whole if whole else 0.0 for name, weight in weights.items()}
