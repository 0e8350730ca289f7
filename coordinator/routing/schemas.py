"""The bodies of the REST API. Peers exchange the same ones."""

from dataclasses import fields
from typing import Annotated, Literal, Self

from pydantic import (
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from coordinator.routing.vehicle import Vehicle
from coordinator.settings.routing import Minutes, TaperSoc
from drivers.settings import Fraction, Name, Settings

Kilowatts = Annotated[float, Field(ge=0, le=5000, strict=True)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Text = Annotated[str, Field(max_length=200)]
ReservationId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{16,64}$")]
State = Literal[
    "offered", "pending", "held", "reserved", "charging", "done", "expired", "cancelled", "no_show", "failed"
]
OPEN: tuple[State, ...] = ("offered", "pending", "held", "reserved", "charging")


class Ask(Settings):
    """Where can this car charge? States of charge are from 0 to 1."""

    capacity_kwh: Annotated[float, Field(ge=1, le=2000, strict=True)]
    soc: Fraction
    target_soc: Annotated[Fraction, Field(validate_default=True)] = 0.8
    max_dc_kw: Kilowatts | None = None
    max_ac_kw: Kilowatts | None = None
    taper_soc: TaperSoc | None = None
    kwh_per_km: Annotated[float, Field(ge=0.01, le=5, strict=True)] = 0.18
    reserve_soc: Fraction = 0.05
    #: By station. With a position they replace our estimates; without one, only these stations count.
    drive_min: Annotated[dict[Name, Minutes], Field(max_length=1000)] = Field(
        default_factory=dict, repr=False
    )
    latitude: Annotated[float, Field(ge=-90, le=90, strict=True)] | None = Field(None, repr=False)
    longitude: Annotated[float, Field(ge=-180, le=180, strict=True)] | None = Field(None, repr=False)
    arrive_at: AwareDatetime | None = None
    max_wait_min: Minutes | None = None
    #: The card that will start the session. OCPP 1.6 takes 20 characters.
    tag: Annotated[str, Field(pattern=r"^[!-~]{1,20}$")] | None = Field(None, repr=False)

    @field_validator("target_soc")
    @classmethod
    def _above_soc(cls, target_soc: float, info: ValidationInfo) -> float:
        if target_soc <= info.data.get("soc", -1):
            raise ValueError("should be above soc")
        return target_soc

    @field_validator("max_dc_kw", "max_ac_kw")
    @classmethod
    def _usable(cls, power_kw: float | None) -> float | None:
        if power_kw and power_kw < 1:
            raise ValueError("should be at least 1, or 0 for a car without this inlet")
        return power_kw

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("latitude and longitude go together")
        if self.latitude is None and not self.drive_min:
            raise ValueError("needs latitude and longitude, or drive_min")
        return self

    def vehicle(self, usual_taper_soc: float) -> Vehicle:
        stated = self.model_dump(include={one.name for one in fields(Vehicle)}, exclude_none=True)
        return Vehicle(**{"taper_soc": usual_taper_soc} | stated)


class PeerAsk(Ask):
    #: The asking operator's own offer costs this much time, so a slower one need not be made.
    beat_min: Amount | None = None


class Answer(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, hide_input_in_errors=True)


class Status(Answer):
    """An offer, and the reservation that it becomes."""

    id: ReservationId
    state: State
    reason: Text | None = None
    #: The peer whose station it is. None: ours.
    operator: Text | None = None
    station: Text
    latitude: float | None
    longitude: float | None
    #: Once the station has confirmed it: `CHARGER/CONNECTOR`.
    connector: Text | None = None
    arrival: AwareDatetime
    start: AwareDatetime
    latest_start: AwareDatetime
    finish: AwareDatetime
    wait_min: float
    energy_kwh: Amount
    price: Amount
    price_per_kwh: Amount
    surcharge_per_kwh: Amount
    currency: Text
    #: Of an offer only. `cost_min` is driving, waiting and charging, and the delay to other drivers.
    expires: AwareDatetime | None = None
    cost_min: float | None = None
    delivered_kwh: Amount = 0
    paid: Amount = 0
    #: The car is past its taper point while others wait.
    surcharged: bool = False
    #: An offer at another station. Accepting it cancels this reservation.
    alternative: ReservationId | None = None


class Alternative(Answer):
    station: Text
    distance_km: float
    #: Unless it is out of range. Ask again with this as `max_wait_min` to take it.
    wait_min: float | None = None
    start: AwareDatetime | None = None


class NoOffer(Answer):
    reason: Literal["no_station", "unreachable", "none_free"]
    message: Text
    alternative: Alternative | None = None


class Totals(Answer):
    """Money is in millionths of the currency."""

    sessions: int
    energy_wh: int
    paid: int
    share: int


class Account(Answer):
    """One operator's ledger with one peer: the drivers that it sent there, and those that it served."""

    sent: Totals
    hosted: Totals
