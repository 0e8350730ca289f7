"""The feeder file."""

from collections import Counter
from dataclasses import replace
from datetime import time
from pathlib import Path
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, model_validator

from coordinator.feeder import Feeder, ieee33, load_feeder
from coordinator.settings.routing import Routing
from drivers.errors import InputError
from drivers.feeds.settings import Source
from drivers.files.feeder_format import Bus, PerUnit
from drivers.mqtt.settings import BrokerSettings, MqttSettings
from drivers.settings import (
    Address,
    DefaultPath,
    HostPort,
    LocalPath,
    Name,
    NonNegative,
    Positive,
    Settings,
    ZoneName,
)
from drivers.web.settings import HttpSettings

_BUILT_IN = "ieee33"

#: One number, or a list that is spread evenly over the local day.
Daily = Annotated[
    tuple[Annotated[float, Field(ge=-1e6, le=1e6, strict=True)], ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1, max_length=96),
]


class Grid(Settings):
    """`[feeder]`."""

    id: Name = "feeder"
    #: A feeder's file, or "ieee33".
    network: LocalPath
    timezone: ZoneName = "UTC"
    #: They replace the network's own limits.
    v_min_pu: PerUnit | None = None
    v_max_pu: PerUnit | None = None
    #: Multiplies the network's loads wherever there is no forecast.
    load_scale: Daily = (1.0,)
    data_dir: DefaultPath = Path("state")

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)


class Prices(Settings):
    """`[prices]`: at the feeder head, wherever there is no feed."""

    price_per_kwh: Daily = (0.1,)
    export_price_per_kwh: Daily = (0.0,)
    #: Charged on line losses, on top of the energy that they take.
    loss_price_per_kwh: Daily = (0.0,)
    #: Scarcity can drive a price far above any tariff. Settled prices are capped at plus or minus this.
    settlement_cap_per_kwh: Positive | None = None


class FeederFeeds(Settings):
    """`[feeds]`."""

    price: Source | None = None
    export_price: Source | None = None
    #: The feeder's whole load without the stations.
    load: Source | None = None


class Runs(Settings):
    """`[runs]`. The two timeouts are in real seconds, however fast the clock runs."""

    slot_minutes: Literal[15, 30, 60] = 15
    horizon_hours: Annotated[int, Field(ge=1, le=48, strict=True)] = 24
    band_minutes: Annotated[int, Field(ge=15, le=1440, strict=True)] = 60
    day_ahead_at: time = time(14)
    reply_timeout_s: Positive = 15
    deadline_s: Positive = 120
    #: How long a station has to lower its power after it has acknowledged a band.
    settle_s: Annotated[float, Field(ge=0, le=300, strict=True)] = 15

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.slot_minutes < self.band_minutes <= self.horizon_hours * 60:
            raise ValueError("band_minutes should be above slot_minutes, and within horizon_hours")
        if self.day_ahead_at.tzinfo:
            raise ValueError('day_ahead_at should be a local time, such as "14:00"')
        return self


class Http(HttpSettings):
    """`[http]`, on a port of its own, so that a station can share the machine."""

    listen: Address = HostPort("127.0.0.1", 8090)


class StationSettings(Settings):
    """`[[stations]]`."""

    id: Name
    bus: Bus
    import_limit_kw: Positive
    #: By default the same as for import.
    export_limit_kw: NonNegative | None = None
    #: The band that the station was told to fall back to. Without it, the one that it announces counts,
    #: and a station that has never been heard is budgeted at its whole connection.
    default_import_kw: NonNegative | None = None
    default_export_kw: NonNegative | None = None
    #: The station's dashboard, which the coordinator's dashboard links to. It may end in `#token=...`.
    url: Annotated[str, Field(pattern=r"^https?://\S+$", max_length=2000)] | None = Field(None, repr=False)

    @property
    def limits_kw(self) -> tuple[float, float]:
        export_kw = self.export_limit_kw
        return self.import_limit_kw, self.import_limit_kw if export_kw is None else export_kw


class FeederFile(Settings):
    feeder: Grid
    prices: Prices = Prices()
    feeds: FeederFeeds = FeederFeeds()
    runs: Runs = Runs()
    #: An outside broker. Without one, the embedded broker is started.
    mqtt: MqttSettings | None = None
    broker: BrokerSettings = BrokerSettings()
    http: Http = Http()
    routing: Routing | None = None
    stations: Annotated[tuple[StationSettings, ...], Field(min_length=1, max_length=2000)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.mqtt and "broker" in self.model_fields_set:
            raise ValueError("[mqtt] names an outside broker and [broker] starts one: keep one of the two")
        for name, count in Counter(station.id for station in self.stations).items():
            if count > 1:
                raise ValueError(f"stations: duplicate id {name!r}")
        return self

    def load_network(self) -> Feeder:
        grid = self.feeder
        built_in = grid.network.name == _BUILT_IN and not grid.network.exists()
        feeder = ieee33() if built_in else load_feeder(grid.network)
        feeder = replace(feeder, **grid.model_dump(include={"v_min_pu", "v_max_pu"}, exclude_none=True))
        if feeder.v_min_pu >= feeder.v_max_pu:
            raise InputError("feeder.v_min_pu: should be below v_max_pu")
        if self.feeds.load and feeder.load_kva.real.sum() <= 0:
            raise InputError(f"feeds.load: {grid.network.name} has no loads to spread the forecast over")
        for station in self.stations:
            if station.bus not in feeder.buses:
                raise InputError(f"stations[{station.id}].bus: {grid.network.name} has no bus {station.bus}")
        return feeder
