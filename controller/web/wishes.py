"""What a driver, or the operator for them, may ask of a session."""

from datetime import datetime
from typing import Annotated

from fastapi import HTTPException
from pydantic import Field

from controller.ledger.session import Session
from controller.web.connectors import can_discharge
from controller.web.context import Context
from drivers.web.server import Body

_LONGEST_STAY_DAYS = 14


class Wishes(Body):
    """A key that is left out stays as it is, and null takes a wish back."""

    energy_kwh: Annotated[float, Field(gt=0, le=2000, strict=True)] | None = Field(
        None, description="For the whole session"
    )
    departure: datetime | None = Field(None, description="Without an offset, in the site's time zone")
    discharge_floor: Annotated[float, Field(ge=0.1, le=1, strict=True)] | None = Field(
        None, description="The state of charge down to which the site may use the car's battery"
    )


def apply_wishes(context: Context, session: Session, wishes: Wishes) -> None:
    """Apply the wishes to the session. If any is refused, nothing changes."""
    given = wishes.model_fields_set
    departure = _departure(context, wishes.departure) if "departure" in given else session.departure
    energy_kwh = wishes.energy_kwh if "energy_kwh" in given else session.stated_kwh
    if wishes.discharge_floor is not None:
        if not can_discharge(context.connector(*session.outlet), session):
            raise HTTPException(409, "this car and charger cannot discharge")
        if departure is None or energy_kwh is None:
            raise HTTPException(409, "lending the battery needs an energy and a departure")
    if (energy_kwh, departure) != (session.stated_kwh, session.departure):
        session.stated_kwh, session.departure, session.certain = energy_kwh, departure, False
    if "discharge_floor" in given:
        session.discharge_floor = wishes.discharge_floor
    context.changed(session)


def utc_of(context: Context, moment: datetime) -> float:
    return moment.replace(tzinfo=moment.tzinfo or context.daemon.site.site.zone).timestamp()


def _departure(context: Context, moment: datetime | None) -> float | None:
    if moment is None:
        return None
    utc = utc_of(context, moment)
    if not 0 < utc - context.daemon.clock.utc() <= _LONGEST_STAY_DAYS * 86_400:
        raise HTTPException(409, f"the departure must lie ahead, by {_LONGEST_STAY_DAYS} days at most")
    return utc
