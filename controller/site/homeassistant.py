"""The keys of `[homeassistant]`."""

from typing import Annotated

from pydantic import Field

from drivers.settings import Settings


class HomeAssistantSettings(Settings):
    #: By default on, unless the broker is a coordinator's: single sessions are none of its business.
    enabled: Annotated[bool, Field(strict=True)] | None = None
    discovery_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*$")] = "homeassistant"
    interval_s: Annotated[float, Field(ge=1, le=3600, strict=True)] = 10
