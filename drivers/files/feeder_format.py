"""The project's own description of a feeder, which every other format is translated to."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.settings import NonNegative, Positive, Settings

MAX_BUSES = 2000
#: Numeric tools write 2 as 2.0.
Whole = Annotated[
    int,
    Field(ge=0, le=10**9, strict=True),
    BeforeValidator(lambda value: int(value) if isinstance(value, float) and value.is_integer() else value),
]
Bus = Whole
Signed = Annotated[float, Field(ge=-1e9, le=1e9, strict=True)]
PerUnit = Annotated[float, Field(ge=0, le=2, strict=True)]


class Line(Settings):
    from_bus: Bus = Field(alias="from")
    to_bus: Bus = Field(alias="to")
    r_ohm: NonNegative
    x_ohm: Signed
    max_current_a: Positive | None = None


class Load(Settings):
    """Three-phase power drawn at a bus; generation is negative."""

    bus: Bus
    p_kw: Signed
    q_kvar: Signed = 0.0


class Network(Settings):
    base_kv: Annotated[float, Field(ge=0.1, le=1000, strict=True)]  # between phases
    slack_bus: Bus
    slack_pu: Annotated[float, Field(ge=0.8, le=1.2, strict=True)] = 1.0
    v_min_pu: PerUnit = 0.94
    v_max_pu: PerUnit = 1.06
    lines: tuple[Line, ...] = Field(min_length=1, max_length=MAX_BUSES)
    loads: tuple[Load, ...] = Field((), max_length=10 * MAX_BUSES)
    #: Constant admittances, given by what they draw at 1 pu: capacitor banks and the charging of cables.
    shunts: tuple[Load, ...] = Field((), max_length=10 * MAX_BUSES)
    #: In a study case, what the loads are multiplied by in each slot.
    load_shape: tuple[Signed, ...] | None = None

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu should be below v_max_pu")
        return self


def refuse_loops(lines: Iterable[tuple[int, int]]) -> None:
    """Raise ValueError for the first line that joins two buses which are joined already."""
    joined: dict[int, int] = {}

    def island(bus: int) -> int:
        while bus in joined:
            joined[bus] = bus = joined.get(joined[bus], joined[bus])
        return bus

    for start, end in lines:
        if island(start) == island(end):
            raise ValueError(f"line {start}-{end} closes a loop: the network is meshed, and must be radial")
        joined[island(end)] = island(start)
