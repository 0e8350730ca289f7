"""The parts of the server's objects that a station reads. Unknown fields are ignored."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from drivers.openadr.times import duration_s, start_utc

MAX_INTERVALS = 2000


def _text(value: object) -> object:
    """Some servers number their objects."""
    return str(value) if type(value) is int else value


Id = Annotated[str, BeforeValidator(_text), Field(min_length=1, max_length=128)]
Word = Annotated[str, Field(max_length=128)]
Duration = Annotated[float, BeforeValidator(lambda text: duration_s(str(text)))]
Start = Annotated[float | None, BeforeValidator(lambda text: start_utc(str(text)))]
Count = Annotated[int, Field(ge=-1, lt=2**31)]


class Object(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, frozen=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if value not in (None, "")}


class Period(Object):
    start: Start = None
    duration: Duration | None = None
    randomize_start: Duration | None = None


class Values(Object):
    type: Word
    values: Annotated[list[Any], Field(max_length=MAX_INTERVALS)]


class Interval(Object):
    id: int = 0
    interval_period: Period = Period()
    payloads: Annotated[list[Values], Field(max_length=64)] = []


class Descriptor(Object):
    payload_type: Word
    units: Word | None = None
    currency: Word | None = None


class ReportRequest(Object):
    payload_type: Word
    units: Word | None = None
    targets: list[Word | Values] = []
    aggregate: bool = False
    start_interval: Count = -1
    num_intervals: Count = -1
    historical: bool = True
    frequency: Count = -1
    repeat: Count = 1


class Program(Object):
    id: Id
    program_name: Word = ""
    payload_descriptors: list[Descriptor] = []


class Heading(Object):
    """Enough to tell whether an event is meant for the station."""

    id: Id
    program_id: Annotated[Id, Field(alias="programID")]
    #: Strings in 3.1, and lists of values in 3.0.
    targets: list[Word | Values] = []


class WireEvent(Heading):
    created_date_time: Any = None
    modification_date_time: Any = None
    priority: int | None = None
    duration: Duration | None = None
    interval_period: Period | None = None
    intervals: Annotated[list[Interval], Field(max_length=MAX_INTERVALS)] = []
    payload_descriptors: list[Descriptor] = []
    report_descriptors: Annotated[list[ReportRequest], Field(max_length=16)] = []
