"""Whether a driver stays with us or is handed to another operator. The daemon and the study share it."""

from collections.abc import Sequence
from typing import NamedTuple

from coordinator.routing.pool import Strategy


class Quote(NamedTuple):
    """What one offer means for the driver and for us."""

    #: Driving, waiting and charging, and the delay to other drivers.
    cost_s: float
    price: float
    #: The part of the price that we keep: 1 at our own stations, and the agreed share at a peer's.
    share: float


def loss(strategy: Strategy, cost_s: float, revenue: float, value_of_time_per_h: float) -> float:
    """An offer's rank in seconds; lower is better.

    `revenue` is what the operator would keep. `pooled` weighs it against the driver's time; `best` does not.
    """
    return cost_s if strategy == "best" else cost_s - revenue / value_of_time_per_h * 3600


def choose(quotes: Sequence[Quote], strategy: Strategy, value_of_time_per_h: float) -> int:
    """The index of the quote to give the driver. The first wins a tie, so list our own first."""
    losses = [loss(strategy, one.cost_s, one.price * one.share, value_of_time_per_h) for one in quotes]
    return losses.index(min(losses))
