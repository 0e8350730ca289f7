"""What stations and their coordinator say to each other. Nothing here describes a car or a driver."""

from itertools import pairwise
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from drivers.mqtt.bus import Message
from drivers.series import Array, Series

MAX_SLOTS = 700
#: Stations report this often, in seconds, and whenever they take a band.
STATUS_PERIOD_S = 20.0
#: Bands are tied to the time of day, so a station whose clock is further off cannot be given one.
MAX_SKEW_S = 60.0

Utc = Annotated[float, Field(ge=0, le=1e11)]
Serial = Annotated[int, Field(ge=0, lt=2**53)]
Limit = Annotated[float, Field(ge=0, le=1e9)]
Value = Annotated[float, Field(ge=-1e9, le=1e9)]
Values = Annotated[list[Value], Field(max_length=MAX_SLOTS)]
Limits = Annotated[list[Limit], Field(max_length=MAX_SLOTS)]
RunId = Annotated[str, Field(max_length=32)]


def on_wire(values: Array) -> list[float]:
    """The values, clipped to what a message may hold, even if a negotiation has diverged."""
    return [float(value) for value in np.clip(np.nan_to_num(values), -1e9, 1e9)]


class Slotted(Message):
    """Every other list holds one value per slot, from `edges[i]` until `edges[i + 1]`."""

    edges: Annotated[list[Utc], Field(min_length=2, max_length=MAX_SLOTS + 1)]

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if any(end - start < 1 for start, end in pairwise(self.edges)):
            raise ValueError("edges should rise by a second or more")
        for name, values in self:
            if name != "edges" and isinstance(values, list) and len(values) != len(self.edges) - 1:
                raise ValueError(f"{name} should have one value per slot")
        return self

    def series(self, values: list[float]) -> Series:
        return Series(np.array(self.edges), np.array(values))


class RollCall(Message):
    """Down: asks for a status at once."""

    TOPIC: ClassVar[str] = "roll-call"


class Status(Message):
    """Up: the station is alive and takes part. It also acknowledges a band."""

    TOPIC: ClassVar[str] = "status"

    sent: Utc
    #: The serial of the newest award that it has taken; 0 for none.
    holds: Serial
    default_import_kw: Limit
    default_export_kw: Limit


class Envelope(Slotted):
    """Up, retained: the station's cars can together follow any path between the two bounds."""

    TOPIC: ClassVar[str] = "envelope"

    lower_kw: Values
    upper_kw: Values


class Metered(Message):
    """Up, retained: net import of finished quarter-hours, by their start. Reports overlap."""

    TOPIC: ClassVar[str] = "metered"

    import_kwh: Annotated[list[tuple[Utc, Value]], Field(max_length=MAX_SLOTS)]


class Offer(Slotted):
    """Down: one round's prices, and the import that the feeder would like. Each offer stands alone."""

    TOPIC: ClassVar[str] = "offer"

    run: RunId
    round: Serial
    price_per_kwh: Values
    target_kw: Values
    rho: Annotated[list[Annotated[float, Field(gt=0, le=1e9)]], Field(max_length=MAX_SLOTS)]


class Bid(Message):
    """Up: the import that suits the station best under an offer."""

    TOPIC: ClassVar[str] = "bid"

    run: RunId
    round: Serial
    import_kw: Values


class Schedule(Slotted):
    """Down, retained: the result of the day-ahead run. It grants no capacity."""

    TOPIC: ClassVar[str] = "day-ahead"

    import_kw: Values
    price_per_kwh: Values


class Award(Schedule):
    """Down, retained: the result of a rolling run. Slots after `expires` are only a forecast to plan by."""

    TOPIC: ClassVar[str] = "award"

    #: Rises with each award to this station.
    serial: Serial
    expires: Utc
    max_import_kw: Limits
    max_export_kw: Limits

    @model_validator(mode="after")
    def _expires_within(self) -> Self:
        if not self.edges[0] < self.expires <= self.edges[-1]:
            raise ValueError("expires should lie within the slots")
        return self
