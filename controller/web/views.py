"""The live view of a station. Fields made by `measure` also become metrics and Home Assistant sensors.

Times are ISO 8601 with the site's offset. Power into the site, a car or the battery is positive.
"""

from enum import StrEnum

from pydantic import BaseModel, Field

from controller.services.backoffice.views import BackOfficeView
from controller.site.limits import Cause
from drivers import charger as ocpp
from drivers.web.measures import measure


class State(StrEnum):
    """A connector in a word."""

    OFFLINE = "offline"
    FAULTED = "faulted"
    UNAVAILABLE = "unavailable"
    AVAILABLE = "available"
    RESERVED = "reserved"
    PLUGGED_IN = "plugged_in"  # with no session yet
    CHARGING = "charging"
    DISCHARGING = "discharging"
    WAITING = "waiting"
    PAUSED = "paused"
    FINISHED = "finished"


class Flows(BaseModel):
    import_kw: float | None = measure(
        "Grid import", "Negative while exporting; unknown while the meter is silent"
    )
    cars_kw: float = measure("Cars")
    load_kw: float | None = measure("Building")
    pv_kw: float | None = measure("PV")
    battery_kw: float | None = measure("Battery", "Positive while it charges")
    battery_soc: float | None = measure("Battery charge", "From 0 to 1")
    import_kwh: float | None = measure("Imported energy", "The grid meter's register")
    export_kwh: float | None = measure("Exported energy", "The grid meter's register")
    limit_kw: float = measure("Import limit", "The connection's, or a lower cap that is in force")
    peak_kw: float = measure("Peak of the month", "The highest mean import of a finished quarter-hour")
    price_per_kwh: float | None = measure("Price", "The price agreed on the feeder, or else the tariff's")
    planned_peak_kw: float | None = Field(description="The peak that the plan finds worth paying for")
    limit_label: str | None = Field(description="What has lowered `limit_kw`, if anything")


class Health(BaseModel):
    simulated: bool = measure("Simulated", "Some or all of the hardware is not real")
    alarms: int = measure("Alarms")
    chargers_offline: int = measure("Chargers offline")
    sessions: int = measure("Running sessions")
    tick_s: float = measure("Guard tick", "How long the last one took")
    plan_s: float = measure("Planning time", "How long the last plan took")


class Promise(BaseModel):
    """What the plan expects for the whole session. Needs that nobody stated are its guess."""

    energy_kwh: float
    wanted_kwh: float
    departure: str
    done_at: str | None = Field(description="Null if the car will not have it all before it leaves")
    cost: float | None = Field(description="What its energy costs the site")
    shortfall: str | None = Field(description="Why it gets less than it wants")


class RunningSession(BaseModel):
    id: int
    started: str
    stated_kwh: float | None
    departure: str | None
    charge_now: bool
    paused: bool
    cost: float | None
    soc: float | None
    can_discharge: bool
    discharge_floor: float | None
    claimed: bool = Field(description="A driver's phone holds it")
    promise: Promise | None = Field(description="Null until a plan has taken in the latest wishes")


class ConnectorView(BaseModel):
    charger: str
    connector: int
    simulated: bool
    status: ocpp.Status = Field(description="As the charger last reported it")
    state: State = measure("State")
    power_kw: float | None = measure("Power", "Unknown while the charger is offline")
    power_estimated: bool = Field(
        description="`power_kw` is what its limit allows, for want of a recent reading"
    )
    energy_kwh: float = measure("Session energy")
    limit_a: float | None = measure("Current limit", "On each phase")
    cause: Cause | None = measure("Cause of the limit")
    why: str = measure("Why")
    limit_kw: float | None
    rated_kw: float
    label: str | None = Field(description="The cause in two or three words")
    held_back: bool = Field(description="The car could take more than it is allowed")
    session: RunningSession | None


class PhaseView(BaseModel):
    phase: str
    current_a: float = measure("Current", "Metered, or else the cars' and the worst-case other load")
    cars_a: float = measure("Cars' current")
    limit_a: float | None = measure("Current limit")


class CircuitView(BaseModel):
    id: str | None = Field(description="Null for the grid connection")
    kind: str = Field(description="`site`, `circuit`, or `charger` for the common supply of its connectors")
    depth: int
    measured: bool
    power_kw: float
    limit_kw: float | None
    phases: list[PhaseView]


class DeviceView(BaseModel):
    name: str = Field(description="`meter`, `pv`, `battery` or `circuit:ID`")
    simulated: bool
    healthy: bool = measure("Healthy")
    age_s: float | None = measure("Age of the last reading")
    problem: str | None


class Status(BaseModel):
    site: str
    time: str
    timezone: str
    currency: str | None = Field(description="Null without a tariff")
    simulated: bool
    flows: Flows
    health: Health
    alarms: list[str]
    connectors: list[ConnectorView]
    circuits: list[CircuitView]
    devices: list[DeviceView]
    backoffice: BackOfficeView | None = Field(default=None, description="Null without `[backoffice]`")
