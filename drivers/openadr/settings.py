"""The keys of `[demand_response.openadr]`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from drivers.settings import LocalPath, NonNegative, Settings
from drivers.webhook import check_url

Url = Annotated[str, AfterValidator(check_url)]
Text = Annotated[str, Field(min_length=1, max_length=128)]
Secret = Annotated[SecretStr, Field(min_length=1)]


class OpenAdrSettings(Settings):
    #: With the base path, such as https://vtn.example/openadr3/3.1.0.
    url: Url
    version: Literal["3.0", "3.1"] = "3.1"
    client_id: Annotated[str, Field(min_length=1)] | None = None
    client_secret: Secret | None = None
    #: By default the server names it.
    token_url: Url | None = None
    scope: str | None = None
    ca_file: LocalPath | None = None
    #: By default the site's id.
    ven_name: Text | None = None
    #: Names or ids. By default all that the server shows.
    programs: tuple[Text, ...] = ()
    targets: tuple[Text, ...] = ()
    poll_s: Annotated[float, Field(ge=1, le=3600, strict=True)] = 30
    #: The import limits for the SIMPLE levels 1, 2 and 3.
    simple_limits_kw: tuple[NonNegative, NonNegative, NonNegative] | None = None
    #: What a positive DISPATCH_SETPOINT_RELATIVE asks for. The specification gives it no sign.
    relative_setpoint: Literal["raises", "sheds"] = "raises"
    #: Events name no money, so the contract's goes here.
    subsidy_per_kwh: NonNegative = 0
    penalty_per_kwh: NonNegative = 0

    @model_validator(mode="after")
    def _credentials(self) -> Self:
        if (self.client_id is None) != (self.client_secret is None):
            raise ValueError("client_id and client_secret go together")
        return self
