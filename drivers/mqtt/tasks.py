"""Demand-response tasks and invitations, as they travel over MQTT, REST and webhooks."""

from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from drivers.mqtt.bus import Message

#: Down: an order or a cancellation. Up: a report.
TOPIC = "task"
INVITATION_TOPIC = "invitation"
LONGEST_AHEAD_DAYS = 31
LONGEST_GOAL_H = 24

GoalKind = Literal["peak_shaving", "valley_filling"]
Kind = Literal["peak_shaving", "valley_filling", "setpoint", "cap"]
State = Literal["scheduled", "running", "done", "cancelled", "refused"]
TaskId = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.:-]{0,63}$")]
Power = Annotated[float, Field(ge=-1e6, le=1e6, strict=True)]
Amount = Annotated[float, Field(ge=0, le=1e6, strict=True)]

_PAID = {"baseline_kw", "tolerance", "subsidy_per_kwh", "penalty_per_kwh"}
#: For each kind, the keys of which it needs one, and those that it may have besides.
_KEYS: dict[Kind, tuple[tuple[str, ...], set[str]]] = {
    "peak_shaving": (("goal_kw",), _PAID),
    "valley_filling": (("goal_kw",), _PAID),
    "setpoint": (("import_kw",), _PAID),
    "cap": (("import_limit_kw", "export_limit_kw"), set()),
}


class Order(Message):
    """A task. An id names one task for good, so an order may be repeated at will."""

    # A misspelt limit must not pass for no limit.
    model_config = ConfigDict(extra="forbid")

    id: TaskId
    kind: Kind
    start: AwareDatetime | None = Field(None, description="By default, now")
    end: AwareDatetime
    goal_kw: Annotated[Amount, Field(gt=0)] | None = Field(None, description="How far from the baseline")
    import_kw: Power | None = Field(None, description="A set-point's import; negative for export")
    baseline_kw: Power | None = Field(None, description="By default, that of recent comparable days")
    tolerance: Annotated[float, Field(ge=0, le=1, strict=True)] | None = Field(
        None, description="Half the band, as a share of the goal; by default the site file's"
    )
    subsidy_per_kwh: Amount | None = None
    penalty_per_kwh: Amount | None = None
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None

    @model_validator(mode="after")
    def _fits_kind(self) -> Self:
        needed, allowed = _KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"version", "id", "kind", "start", "end"}
        if given.isdisjoint(needed):
            raise ValueError(f"a {self.kind} task needs {' or '.join(needed)}")
        if foreign := given - allowed - set(needed):
            raise ValueError(f"a {self.kind} task takes no {min(foreign)}")
        if self.start and self.start.timestamp() >= self.end.timestamp():
            raise ValueError("end should be after start")
        return self

    def span(self, now: float) -> tuple[float, float]:
        """What is left of it. Raises ValueError if that is nothing, or too much."""
        start, end = max(now, self.start.timestamp() if self.start else now), self.end.timestamp()
        if end <= now:
            raise ValueError("the task is already over")
        if start > now + LONGEST_AHEAD_DAYS * 86_400:
            raise ValueError(f"the task starts more than {LONGEST_AHEAD_DAYS} days ahead")
        if self.kind != "cap" and end - start > LONGEST_GOAL_H * 3600:
            raise ValueError(f"only a cap may last longer than {LONGEST_GOAL_H} hours")
        return start, end


class Cancellation(Message):
    id: TaskId
    cancel: Literal[True] = True


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


class Outcome(Part):
    """What the meter has shown so far. Time without a meter counts neither for the site nor against it."""

    measured_s: float
    unmeasured_s: float
    import_kwh: float
    #: The share of the minutes in which the band or the cap was held.
    held_share: float | None
    baseline_kwh: float | None = None
    goal_kwh: float | None = None
    response_kwh: float | None = None
    response_ratio: float | None = None
    #: The mean distance of a minute's response from the goal.
    error_kw: float | None = None
    #: Beyond a cap.
    excess_kwh: float | None = None
    subsidy: float = 0
    penalty: float = 0
    paid_to_drivers: float = 0
    income: float = 0


class Report(Message):
    """The answer to an order, and later news of the task. A refusal has only an id and its cause."""

    id: Annotated[str, Field(max_length=200)] | None
    state: State
    detail: Annotated[str, Field(max_length=1000)] = ""
    kind: Kind | None = None
    source: Annotated[str, Field(max_length=20)] | None = None
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    goal_kw: float | None = None
    baseline_kw: float | None = None
    baseline_from: Literal["operator", "history", "present"] | None = None
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    #: By the plan, for the time that is left and without drivers yet to be recruited. None: no plan tells.
    feasible: bool | None = None
    deliverable_kw: float | None = None
    planned_import_kw: float | None = None
    settlement: Outcome | None = None


class Invitation(Message):
    """To drivers nearby. Whoever knows the id may accept."""

    id: str
    station: str
    #: The site has simulated chargers, so no real driver should be sent there.
    simulated: bool
    latitude: float | None
    longitude: float | None
    #: Peak shaving asks a car to discharge, and valley filling to charge.
    kind: GoalKind
    places: int
    energy_kwh: float
    #: Paid for each kWh of discharge, or taken off the price of each kWh charged.
    subsidy_per_kwh: float
    charging_price_per_kwh: float
    waiting_per_min: float
    currency: str | None
    stay_min: float
    expires: AwareDatetime
    arrive_by: AwareDatetime
    #: The page on which to accept, if the site file gives the station's public address.
    url: str | None
