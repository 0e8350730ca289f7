"""Bookings between a coordinator and a station. Each message is the whole state, so any may be lost."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from drivers.mqtt.bus import Message

TOPIC = "bookings"
MAX_BOOKINGS = 500
MAX_BAYS = 1000
#: Whatever is timed to follow this is still a valid time.
FOREVER = 1e11
Id = Annotated[str, Field(min_length=1, max_length=72)]
Time = Annotated[float, Field(ge=0, le=1e12)]
Amount = Annotated[float, Field(ge=0, le=1e7)]
State = Literal["held", "reserved", "charging", "done", "no_show", "cancelled", "failed"]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


class Hold(Part):
    """What the coordinator wants held. The station may choose another bay that is as good."""

    id: Id
    bay: Id
    arrival: Time
    start: Time
    end: Time
    #: The start that the driver accepted. A no-show is never counted from earlier.
    promised: Time
    energy_kwh: Amount
    power_kw: Amount
    tag: Annotated[str, Field(min_length=1, max_length=36, repr=False)]
    #: How often the driver has asked for a remote start.
    starts: int = 0
    stop: bool = False


class Holds(Message):
    """To the station. A booking of the coordinator's that is not listed is over."""

    revision: Id
    holds: Annotated[tuple[Hold, ...], Field(max_length=MAX_BOOKINGS)]


class Bay(Part):
    """A connector that works and may be booked. Its id is `CHARGER/CONNECTOR`."""

    id: Id
    kind: Literal["ac", "dc"]
    max_kw: Annotated[float, Field(ge=0.1, le=1e7)]


class Busy(Part):
    """A bay, some power or both that the coordinator cannot give away."""

    bay: Annotated[str, Field(max_length=72)] = ""
    start: Time
    end: Annotated[float, Field(ge=0, le=FOREVER)]
    power_kw: Amount


class Progress(Part):
    id: Id
    state: State
    #: None while no connector is free for its time.
    bay: Id | None
    #: The connector stands ready, and the driver's time has come.
    due: bool = False
    #: Admission has no power for it before this.
    deferred_to: Annotated[float, Field(ge=0, le=FOREVER)] = 0
    delivered_kwh: Amount = 0
    power_kw: Amount = 0


class Bays(Message):
    """From the station."""

    #: Of the last `Holds` that it has taken.
    revision: Annotated[str, Field(max_length=72)]
    latitude: Annotated[float, Field(ge=-90, le=90)]
    longitude: Annotated[float, Field(ge=-180, le=180)]
    power_kw: Annotated[float, Field(ge=0.1, le=1e9)]
    bays: Annotated[tuple[Bay, ...], Field(max_length=MAX_BAYS)]
    busy: Annotated[tuple[Busy, ...], Field(max_length=2 * MAX_BAYS)]
    bookings: Annotated[tuple[Progress, ...], Field(max_length=MAX_BOOKINGS)]
