"""The keys of `[http]`."""

from typing import Annotated

from pydantic import Field, SecretStr

from drivers.settings import Address, HostPort, Settings


class HttpSettings(Settings):
    """`[http]`. Without a token, one is generated and kept in the data directory."""

    listen: Address = HostPort("127.0.0.1", 8080)
    token: Annotated[SecretStr, Field(min_length=1)] | None = None
    #: The address under which drivers' phones reach this server.
    public_url: Annotated[str, Field(pattern=r"^https?://[^\s#?]+$")] | None = None
