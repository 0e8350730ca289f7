"""The live view of a feeder. Fields made by `measure` also become metrics."""

from pydantic import BaseModel, Field

from drivers.web.measures import measure


class StationView(BaseModel):
    """Values of the present moment."""

    id: str
    bus: int
    url: str | None = Field(description="Its dashboard, as the feeder file gives it")
    present: bool = measure("Present")
    acknowledged: bool = measure("Acknowledged", "It has confirmed its latest band")
    import_kw: float | None = measure("Agreed import")
    price_per_kwh: float | None = measure("Local price")
    max_import_kw: float = measure("Import band", "The most that it may hold")
    max_export_kw: float = measure("Export band", "The most that it may hold")


class Residual(BaseModel):
    power_kw: float
    price_per_kwh: float


class BusView(BaseModel):
    """By an AC power flow of the agreed schedules in the present slot. Not a measurement."""

    bus: int
    parent: int | None
    voltage_pu: float = measure("Voltage", "By a power flow of the agreed schedules")
    loading: float = measure("Loading", "Of the line that feeds it, as a share of its rating; 0 without one")


class Run(BaseModel):
    started: str
    rounds: int = measure("Rounds of the last run")
    converged: bool = measure("Converged")
    violation_pu: float = measure("Worst excess over a limit")
    min_voltage_pu: float = measure("Lowest voltage", "Over the whole horizon")
    residuals: list[Residual] = Field(description="The largest disagreement in each round")
    buses: list[BusView] = Field(description="Depth first from the feeder head")


class Schedule(BaseModel):
    import_kw: list[float]
    price_per_kwh: list[float]


class Schedules(BaseModel):
    edges: list[float] = Field(description="Unix times. Each other list has a value between each two")
    price_per_kwh: list[float] = Field(description="At the feeder head")
    head_kw: list[float]
    stations: dict[str, Schedule] = Field(
        description="Of the twelve whose prices are furthest from the head's"
    )


class FeederStatus(BaseModel):
    id: str
    time: str
    timezone: str
    simulated: bool = measure("Simulated", "It runs on a made-up clock")
    connected: bool = measure("Connected to the broker")
    runs: int = measure("Runs since start-up")
    refused_messages: int = measure("DeferredCar messages")
    v_min_pu: float
    v_max_pu: float
    routing: bool = Field(description="It takes bookings")
    alarms: list[str]
    stations: list[StationView]
    last_run: Run | None
    schedules: Schedules | None
