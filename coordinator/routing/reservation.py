"""One offer, from when it is made until it is paid for or given up."""

import json
from dataclasses import asdict, dataclass, field
from typing import Self

from coordinator.routing.billing import Prices
from coordinator.routing.layout import Slot, Visit
from coordinator.routing.schemas import OPEN, State
from coordinator.routing.vehicle import Vehicle


@dataclass(slots=True)
class Reservation:
    """The stored format: add fields only with defaults. It holds no position, distance or driving time."""

    id: str
    client: str
    station: str
    visit: Visit
    slot: Slot
    prices: Prices
    tag: str = field(repr=False)
    #: The start that was offered, and when the offer lapses.
    promised: float
    expires: float
    state: State = "offered"
    reason: str | None = None
    closed_at: float | None = None
    connector: str | None = None
    replaces: str | None = None
    alternative: str | None = None
    starts: int = 0
    stop: bool = False

    @property
    def is_open(self) -> bool:
        return self.state in OPEN

    def to_json(self) -> str:
        data = asdict(self)
        data["visit"] = {key: value for key, value in data["visit"].items() if not key.startswith("_")}
        return json.dumps(data)

    @classmethod
    def from_json(cls, text: str) -> Self:
        data = json.loads(text)
        visit = Visit(**data["visit"] | {"vehicle": Vehicle(**data["visit"]["vehicle"])})
        return cls(**data | {"visit": visit, "slot": Slot(*data["slot"]), "prices": Prices(**data["prices"])})


@dataclass(slots=True)
class Handover:
    """An offer of a peer's that was made to one of our drivers. The peer keeps its details."""

    id: str
    client: str
    peer: str
    made_at: float
    state: State = "offered"
