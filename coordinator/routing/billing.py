"""What a charge costs, and what one operator owes another for it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from coordinator.routing.layout import Visit


@dataclass(frozen=True, slots=True)
class Prices:
    per_kwh: float
    surcharge_per_kwh: float = 0.0

    def bill(self, visit: Visit) -> float:
        return visit.delivered_kwh * self.per_kwh + visit.surcharged_kwh * self.surcharge_per_kwh


class Entry(NamedTuple):
    """A finished charge. Money is in millionths and energy in Wh, so that two ledgers can be equal."""

    reservation: str
    #: The operator whose driver it was, and the one whose station it was.
    home: str
    host: str
    energy_wh: int
    paid: int
    #: The part of `paid` that the host owes to the home operator.
    share: int

    @classmethod
    def of(cls, reservation: str, home: str, host: str, kwh: float, paid: float, share: float) -> "Entry":
        millionths = round(paid * 1e6)
        owed = round(millionths * share) if home != host else 0
        return cls(reservation, home, host, round(kwh * 1000), millionths, owed)


def revenue(entries: Iterable[Entry], operator: str) -> float:
    """What the operator keeps: its stations' takings, less the shares it owes, plus those it is owed."""
    kept = (
        (one.paid - one.share) * (one.host == operator) + one.share * (one.home == operator)
        for one in entries
    )
    return sum(kept) / 1e6
