"""The site file."""

import math
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationError, model_validator

from controller.site.coordination import CoordinationSection, FeedsSection, SiteFeeds
from controller.site.demand_response import ResponseSettings
from controller.site.homeassistant import HomeAssistantSettings
from controller.site.planner import PlannerSettings
from controller.site.reservations import Reservations, ReservationsSection
from controller.site.tariff import Tariff
from drivers.backoffice.settings import BackOfficeSettings
from drivers.modbus.settings import ModbusDevice
from drivers.mqtt.settings import MqttSettings
from drivers.ocpp.settings import ChargerLink, OcppSettings, check_access
from drivers.settings import (
    DefaultPath,
    Fraction,
    Name,
    NonNegative,
    Positive,
    Settings,
    ZoneName,
)
from drivers.web.settings import HttpSettings

#: IEC 61851 cannot signal less to an AC car.
MIN_CURRENT_A = 6.0
MAX_CIRCUIT_DEPTH = 16
Phase = Literal["L1", "L2", "L3"]
Efficiency = Annotated[float, Field(ge=0.5, le=1, strict=True)]


class Connection(Settings):
    """`[site]`: the place, and its connection to the grid."""

    id: Name
    timezone: ZoneName = "UTC"
    voltage_v: Annotated[float, Field(ge=90, le=1000, strict=True)] = 230
    phases: Literal[1, 3] = 3
    import_limit_kw: Positive | None = None
    export_limit_kw: NonNegative | None = None
    max_current_a: Positive | None = None
    #: The lowest cap that the grid operator may impose at any time. Fail-safe currents fit under it.
    standing_cap_kw: NonNegative | None = None
    data_dir: DefaultPath = Path("state")

    @model_validator(mode="after")
    def _limited(self) -> Self:
        if self.import_limit_kw is None and self.max_current_a is None:
            raise ValueError("needs import_limit_kw or max_current_a")
        return self

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def limit_kw(self) -> float:
        """The most that the site can import with its phases balanced."""
        fuse_kw = (self.max_current_a or math.inf) * self.phases * self.voltage_v / 1000
        return min(self.import_limit_kw or math.inf, fuse_kw)


class Safety(Settings):
    """`[safety]`."""

    meter_stale_s: Positive = 4
    settle_s: Positive = 10
    min_on_s: NonNegative = 120
    min_off_s: NonNegative = 60
    turn_s: Positive = 900
    #: How often an idle or finished car is offered current again.
    retry_s: Annotated[float, Field(ge=10, strict=True)] = 600
    #: The least time between two changes of a charger's number of phases.
    phase_switch_s: NonNegative = 180
    #: Kept free on each metered phase, for load that changes between readings.
    margin_a: NonNegative = 1
    #: End the session of a charger that ignores its limit, when nothing else can end an overload.
    stop_disobedient: bool = True
    #: What to budget for a listed charger that has never taken its fail-safe profile.
    unseen_chargers: Literal["failsafe", "full"] = "failsafe"


class GridMeter(ModbusDevice):
    """`[meter]`."""

    #: The most that everything but the chargers and the battery draws: assumed while the meter is silent.
    worst_case_load_kw: NonNegative
    #: The same on the worst phase. By default the load is taken as balanced.
    worst_case_load_a: NonNegative | None = None


class Pv(ModbusDevice):
    """`[pv]`."""

    rated_kw: Positive


class Battery(ModbusDevice):
    """`[battery]`."""

    capacity_kwh: Positive
    power_kw: Positive
    efficiency: Efficiency = 0.95
    soc_min: Fraction = 0.1
    soc_max: Fraction = 0.9
    wear_per_kwh: NonNegative = 0.02

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise ValueError("soc_min must be below soc_max")
        return self


class Circuit(Settings):
    """`[[circuits]]`."""

    id: Name
    parent: Name | None = None
    max_current_a: Positive
    import_limit_kw: Positive | None = None
    #: Load on each phase beside the chargers: assumed always without a meter, and while it is silent.
    worst_case_load_a: NonNegative = 0
    meter: ModbusDevice | None = None


class Charger(ChargerLink):
    """`[[chargers]]`. Ratings are per connector."""

    phases: Annotated[int, Field(ge=1, le=3, strict=True)] = 3
    max_current_a: Positive = 32
    #: A DC charger's output rating, which replaces `max_current_a`.
    max_power_kw: Positive | None = None
    efficiency: Efficiency = 0.95  # of a DC charger
    #: On each phase, for all connectors together.
    shared_current_a: Positive | None = None
    circuit: Name | None = None
    wiring: tuple[Phase, ...] | None = None
    priority: Annotated[int, Field(ge=-100, le=100, strict=True)] = 0
    failsafe_current_a: NonNegative | None = None
    #: For cars that fall asleep: prices never pause this charger, and it is the last that limits do.
    no_pause: bool = False
    #: For a charger that ignores the first limit after a pause: resume only when its full current is free.
    resumes_at_full: bool = False
    #: The least that its cars take. Left out, it is 6 A on AC and nothing on DC.
    min_current_a: NonNegative = MIN_CURRENT_A
    #: Send a remote start at plug-in, and again after a stop that our own 0 A caused.
    auto_start: bool = False
    #: While offline it may give its whole rating.
    forgets_limits: bool = False
    simulated: bool = False

    @model_validator(mode="before")
    @classmethod
    def _no_minimum_on_dc(cls, data: Any) -> Any:
        return {"min_current_a": 0.0} | data if isinstance(data, dict) and data.get("kind") == "dc" else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind == "dc") != (self.max_power_kw is not None):
            raise ValueError('max_power_kw and kind = "dc" go together')
        if self.wiring and (len(set(self.wiring)) != len(self.wiring) or len(self.wiring) < self.phases):
            raise ValueError(f"wiring must name {self.phases} different phases")
        if self.kind == "ac" and self.min_current_a < MIN_CURRENT_A:
            raise ValueError("min_current_a must be at least 6: an AC charger cannot signal less")
        if self.kind == "ac" and self.max_current_a < self.min_current_a:
            raise ValueError(f"max_current_a must be at least {self.min_current_a:g}")
        if 0 < (self.failsafe_current_a or 0) < self.min_current_a:
            raise ValueError(f"failsafe_current_a must be 0, or at least {self.min_current_a:g}")
        if self.phase_switching and (self.kind, self.phases) != ("ac", 3):
            raise ValueError("phase_switching needs an AC charger with phases = 3")
        return self

    @property
    def grid_phases(self) -> tuple[int, ...]:
        """The grid phase (0 to 2) behind each of the charger's phases."""
        return tuple(int(phase[1]) - 1 for phase in self.wiring or ("L1", "L2", "L3"))[: self.phases]

    def outlet_share(self, current_a: float) -> float:
        """Power at the car over power at the grid. A DC charger loses some in either direction."""
        efficiency = self.efficiency if self.kind == "dc" else 1.0
        return efficiency if current_a >= 0 else 1 / efficiency

    def rated_a(self, voltage_v: float) -> float:
        """The most that one connector draws from each phase."""
        if self.max_power_kw is None:
            return self.max_current_a
        return self.max_power_kw / self.efficiency * 1000 / (self.phases * voltage_v)


def _check_defaults(defaults: dict[str, Any], alone: bool) -> None:
    """Blames `[charger_defaults]` for its own keys. Unless it stands `alone`, chargers may complete it."""
    problems: list[Any] = [{"type": "extra_forbidden", "loc": ("id",)}] if "id" in defaults else []
    try:
        Charger.model_validate(defaults | {"id": "any"})
    except ValidationError as error:
        problems += [one for one in error.errors() if one["loc"] or alone]
    if problems:
        located = [one | {"loc": ("charger_defaults", *one["loc"]), "input": None} for one in problems]
        raise ValidationError.from_exception_data("Site", located, hide_input=True)


class Site(Settings):
    site: Connection
    safety: Safety = Safety()
    ocpp: OcppSettings = OcppSettings()
    backoffice: BackOfficeSettings | None = None
    http: HttpSettings = HttpSettings()
    mqtt: MqttSettings | None = None
    homeassistant: HomeAssistantSettings = HomeAssistantSettings()
    coordination: CoordinationSection = None
    feeds: FeedsSection = SiteFeeds()
    tariff: Tariff | None = None
    planner: PlannerSettings = PlannerSettings()
    meter: GridMeter | None = None
    pv: Pv | None = None
    battery: Battery | None = None
    circuits: Annotated[tuple[Circuit, ...], Field(max_length=1000)] = ()
    #: Keys for every charger that does not set them itself.
    charger_defaults: dict[str, Any] = Field(default_factory=dict, repr=False)
    chargers: Annotated[tuple[Charger, ...], Field(max_length=5000)] = ()
    reservations: ReservationsSection = Reservations()
    demand_response: ResponseSettings = ResponseSettings()

    @model_validator(mode="before")
    @classmethod
    def _apply_defaults(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        defaults, chargers = data.get("charger_defaults"), data.get("chargers")
        if not isinstance(defaults, dict):
            return data
        _check_defaults(defaults, alone=not chargers)
        if not isinstance(chargers, list):
            return data
        return data | {"chargers": [defaults | one if isinstance(one, dict) else one for one in chargers]}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, entries in (("circuits", self.circuits), ("chargers", self.chargers)):
            for name, count in Counter(entry.id for entry in entries).items():
                if count > 1:
                    raise ValueError(f"{key}: duplicate id {name!r}")
        for circuit in self.circuits:
            self.circuits_above(circuit.id, f"circuits[{circuit.id}].parent")
        for charger in self.chargers:
            self.circuits_above(charger.circuit, f"chargers[{charger.id}].circuit")
            if charger.min_current_a > charger.rated_a(self.site.voltage_v):
                raise ValueError(f"chargers[{charger.id}].min_current_a is above the charger's rating")
            if max(charger.grid_phases) >= self.site.phases:
                raise ValueError(f"chargers[{charger.id}].phases: the site has only L1")
        check_access(self.ocpp, self.chargers)
        if self.backoffice is not None:
            self.backoffice.check_chargers([charger.id for charger in self.chargers])
        return self

    @property
    def meters(self) -> dict[str, ModbusDevice]:
        """By the names "meter" and "circuit:<id>"."""
        meters = {"meter": self.meter} | {f"circuit:{circuit.id}": circuit.meter for circuit in self.circuits}
        return {name: meter for name, meter in meters.items() if meter}

    @property
    def standing_cap_kw(self) -> float:
        """The lowest import cap that can be in force with no warning."""
        caps_kw = [
            self.site.standing_cap_kw,
            self.demand_response.contact.import_limit_kw if self.demand_response.contact else None,
            self.coordination.default_import_kw if self.coordination else None,
        ]
        return min([math.inf, *(cap for cap in caps_kw if cap is not None)])

    @property
    def standing_export_kw(self) -> float | None:
        """What PV must fall back to when nobody controls it. None where its rating breaks no limit."""
        site = self.site
        limits_kw = [
            site.export_limit_kw,
            site.max_current_a and site.max_current_a * site.phases * site.voltage_v / 1000,
            self.coordination.default_kw[1] if self.coordination else None,
        ]
        rated_kw = self.pv.rated_kw if self.pv else 0.0
        return min((limit for limit in limits_kw if limit is not None and limit < rated_kw), default=None)

    def circuits_above(self, name: str | None, key: str = "circuit") -> list[Circuit]:
        """The named circuit and all that feed it, innermost first."""
        path: list[Circuit] = []
        while name is not None:
            circuit = next((one for one in self.circuits if one.id == name), None)
            if circuit is None:
                raise ValueError(f"{key}: there is no circuit {name!r}")
            if len(path) == MAX_CIRCUIT_DEPTH:
                raise ValueError(f"{key}: circuits form a loop, or nest deeper than {MAX_CIRCUIT_DEPTH}")
            path.append(circuit)
            name = circuit.parent
        return path

    def with_chargers(self, ids: list[str]) -> Self:
        """This site with one default charger per id."""
        chargers = tuple(Charger.model_validate(self.charger_defaults | {"id": name}) for name in ids)
        return self.model_copy(update={"chargers": chargers})
