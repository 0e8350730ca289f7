"""The keys of `[demand_response]`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from drivers.modbus.settings import ModbusContact
from drivers.openadr.settings import OpenAdrSettings
from drivers.settings import Fraction, NonNegative, Positive, Settings
from drivers.webhook import WebhookSettings

Minutes = Annotated[float, Field(ge=1, le=240, strict=True)]


class Contact(ModbusContact):
    """`[demand_response.contact]`: the site's import is capped unless this is known to be open."""

    import_limit_kw: NonNegative


class Recruitment(Settings):
    """`[demand_response.recruitment]`."""

    min_subsidy_per_kwh: NonNegative = 0
    max_subsidy_per_kwh: Positive
    #: What drivers pay for charging, which a valley-filling subsidy is taken off.
    charging_price_per_kwh: NonNegative
    waiting_per_min: NonNegative = 0
    #: What each recruit is asked for, and is paid for at least.
    energy_kwh: Annotated[Positive, Field(le=200)] = 10
    stay_min: Minutes = 30
    horizon_min: Minutes = 5
    lead_min: Minutes = 6
    webhook: WebhookSettings | None = None
    #: Where drivers reach the station's pages.
    public_url: Annotated[str, Field(pattern=r"^https?://[^\s#?]+$")] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_subsidy_per_kwh > self.max_subsidy_per_kwh:
            raise ValueError("min_subsidy_per_kwh must not be above max_subsidy_per_kwh")
        return self


class ResponseSettings(Settings):
    #: For tasks that name none.
    tolerance: Fraction = 0.03
    baseline_days: Annotated[int, Field(ge=1, le=20, strict=True)] = 5
    contact: Contact | None = None
    openadr: OpenAdrSettings | None = None
    recruitment: Recruitment | None = None
