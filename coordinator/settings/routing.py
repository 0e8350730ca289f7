"""The keys of `[routing]` in the feeder file."""

from collections import Counter
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from drivers.settings import Fraction, HostPort, Name, NonNegative, Positive, Settings

#: The name under which the coordinator's own `[http]` token makes requests.
OPERATOR = "operator"
Token = Annotated[SecretStr, Field(min_length=16)]
Url = Annotated[str, Field(pattern=r"^https?://[^\s#?/]+(/[^\s#?]*)?$")]
Minutes = Annotated[float, Field(ge=0, le=720, strict=True)]
TaperSoc = Annotated[float, Field(ge=0.1, le=0.99, strict=True)]


def _private(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme != "https" and not HostPort(parts.hostname or "", parts.port or 80).is_loopback:
        raise ValueError("should be https, since the token and drivers' positions travel over it")
    return url


class Client(Settings):
    """`[[routing.clients]]`: a driver, a group of drivers or a fleet system."""

    id: Name
    token: Token


class Peer(Settings):
    """`[[routing.peers]]`: another operator's coordinator. Both sides set the same token and share."""

    id: Name
    url: Annotated[Url, AfterValidator(_private)]
    token: Token
    #: Of what a driver pays, the part that goes to the operator who sent them.
    share: Fraction = 0.2


class Routing(Settings):
    strategy: Literal["best", "pooled"] = "best"
    price_per_kwh: NonNegative
    surcharge_per_kwh: NonNegative = 0
    currency: Annotated[str, Field(max_length=8)] = ""
    max_wait_min: Minutes = 15
    #: Used when a request does not give its car's taper point.
    taper_soc: TaperSoc = 0.8
    #: One number, or a list that is spread evenly over the local day.
    speed_kmh: Annotated[
        tuple[Annotated[float, Field(ge=1, le=200, strict=True)], ...],
        BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
        Field(min_length=1, max_length=96),
    ] = (30.0,)
    osrm_url: Url | None = None
    value_of_time_per_h: Positive = 10
    #: For all published stations together, beside what the feeder model allows.
    feeder_limit_kw: NonNegative | None = None
    #: These two limits apply to each client and each peer separately.
    requests_per_minute: Annotated[int, Field(ge=1, le=100_000, strict=True)] = 60
    max_open: Annotated[int, Field(ge=1, le=100_000, strict=True)] = 100
    clients: Annotated[tuple[Client, ...], Field(max_length=1000)] = ()
    peers: Annotated[tuple[Peer, ...], Field(max_length=16)] = ()

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        holders: list[Client | Peer] = [*self.clients, *self.peers]
        for name, count in Counter([OPERATOR, *(one.id for one in holders)]).items():
            if count > 1:
                raise ValueError(f"clients and peers: the id {name!r} is taken")
        if len({one.token.get_secret_value() for one in holders}) < len(holders):
            raise ValueError("clients and peers: each needs a token of its own")
        return self
