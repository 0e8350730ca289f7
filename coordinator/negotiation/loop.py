"""The negotiation's round loop. It has no I/O of its own, so the daemon and the study both run it."""

import logging
from collections.abc import Callable, Collection, Mapping
from typing import Protocol, TypeVar

from coordinator.negotiation.admm import Market, Negotiation, Outcome, Signal
from drivers.series import Array

log = logging.getLogger(__name__)

MAX_ROUNDS = 60
T = TypeVar("T")


class Transport(Protocol):
    """How one negotiation reaches its stations and its solver."""

    async def ask(self, signals: Mapping[str, Signal], number: int) -> Mapping[str, Array]:
        """Send each station its signal for round `number`, and return the usable import schedules."""

    async def compute(self, job: Callable[..., T], *arguments: object) -> T:
        """Call one of the feeder's solver steps."""

    def is_late(self) -> bool:
        """Whether the deadline has passed."""


async def negotiate(
    market: Market, invited: Collection[str], previous: Outcome | None, transport: Transport
) -> Outcome | None:
    """Run rounds until agreement, the deadline or `MAX_ROUNDS`. Returns None if no station answered.

    A station that misses a round is left out of the remaining ones.
    """
    fresh = negotiation = await transport.compute(Negotiation.start, market, previous)
    taking_part = set(invited)
    heard: set[str] = set()
    for number in range(MAX_ROUNDS):
        signals = negotiation.signals()
        bids = await transport.ask({name: signals[name] for name in taking_part}, number)
        late = transport.is_late()
        if late and heard:
            break
        if missing := taking_part - bids.keys():
            log.warning("no usable answer from %.300r: going on without", sorted(missing))
            taking_part -= missing
        if not taking_part:
            break
        if missing & heard:
            # A station that drops out is not bound by its last schedule. Start again, so that the
            # others agree around the most that it may draw.
            negotiation, heard = fresh, set()
            continue
        heard = set(bids)
        negotiation = await transport.compute(Negotiation.step, negotiation, bids)
        if negotiation.converged or late:
            break
    return await transport.compute(Negotiation.finish, negotiation) if heard else None
