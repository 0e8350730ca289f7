"""The keys of `[reservations]`."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from drivers.settings import Name, Settings

Minutes = Annotated[float, Field(ge=1, le=240, strict=True)]


class Reservations(Settings):
    #: Show the coordinator which bays are free, and take its bookings.
    publish: Annotated[bool, Field(strict=True)] = False
    latitude: Annotated[float, Field(ge=-90, le=90, strict=True)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180, strict=True)] | None = None
    #: Those that may be booked. By default all.
    chargers: tuple[Name, ...] | None = None
    #: A connector is reserved this long before its booking, and kept this long after.
    lead_min: Minutes = 15
    grace_min: Minutes = 10

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if self.publish and (self.latitude is None or self.longitude is None):
            raise ValueError("publish needs latitude and longitude")
        return self


def _fits_site(section: Reservations, info: ValidationInfo) -> Reservations:
    # A broken section is missing from the data, and has an error of its own.
    if section.publish and info.data.get("mqtt", True) is None:
        raise ValueError("publish needs an [mqtt] section")
    known = {charger.id for charger in info.data.get("chargers", ())}
    for name in section.chargers or ():
        if "chargers" in info.data and name not in known:
            raise ValueError(f"chargers: there is no charger {name!r}")
    return section


ReservationsSection = Annotated[Reservations, AfterValidator(_fits_site)]
