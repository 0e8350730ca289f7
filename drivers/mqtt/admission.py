"""The rounds of one admission. Stations answer with sums; no car's id, time or place is sent.

Power is in whole watts, so that no rounding can exceed a headroom. A car's merit is its priority per watt.
"""

from typing import Annotated, Literal

from pydantic import Field

from drivers.mqtt.bus import Message

TOPIC = "admission"
MAX_BUCKETS = 64
MAX_OPTIONS = 48
Watts = Annotated[int, Field(ge=0, le=10**13)]
Merit = Annotated[float, Field(ge=0, le=1e12)]
Exponent = Annotated[int, Field(ge=-100, le=38)]


class Round(Message):
    run: Annotated[str, Field(max_length=64)] = ""
    number: Annotated[int, Field(ge=0, le=1000)] = 0


class Call(Round):
    """From the coordinator.

    - `open`: cars that would start before `end` ask to charge from `start`.
    - `split`: sum the power between each two `edges`, which fall. A bucket includes its lower edge.
    - `share`: take the cars above the first edge, and at most `power_w` of those down to the second.
    - `swap`: take the option of `power_w`, and list the options from there.
    - `grant`: take the option of `power_w`, and admit those cars.
    """

    step: Literal["open", "split", "share", "swap", "grant"]
    start: float = 0.0
    end: float = 0.0
    edges: Annotated[tuple[Merit, ...], Field(max_length=MAX_BUCKETS + 1)] = ()
    power_w: Watts = 0


class Sums(Round):
    """From a station."""

    buckets_w: Annotated[tuple[Watts, ...], Field(max_length=MAX_BUCKETS)] = ()
    #: To `open`: what the site draws in the interval already, and two powers of 2 that enclose all merits.
    committed_w: Watts = 0
    merit_exponents: tuple[Exponent, Exponent] | None = None
    #: To `share` and `swap`: power and priority of whole sets of cars. The first is the present set.
    options: Annotated[tuple[tuple[Watts, Merit], ...], Field(max_length=MAX_OPTIONS)] = ()
