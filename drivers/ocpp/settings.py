"""The site file's keys that concern OCPP."""

from typing import Annotated, Literal

from pydantic import Field, SecretStr

from drivers.settings import Address, HostPort, Name, Positive, Settings


class OcppSettings(Settings):
    """`[ocpp]`."""

    listen: Address = HostPort("127.0.0.1", 9000)
    lease_s: Annotated[float, Field(ge=3, le=3600, strict=True)] = 180
    free_vend: bool = False
    tags: tuple[SecretStr, ...] = ()
    meter_interval_s: Positive = 10


class ChargerLink(Settings):
    """How to talk to one charger: the protocol's part of a `[[chargers]]` entry."""

    id: Name
    kind: Literal["ac", "dc"] = "ac"
    connectors: Annotated[int, Field(ge=1, le=64, strict=True)] = 1
    password: SecretStr | None = None
    version: Literal["1.6", "2.0.1", "2.1"] | None = None
    #: Round limits down to whole amperes.
    whole_amps: bool = False
    #: Multiplies the energy register, for a charger that labels kWh as Wh.
    energy_scale: Positive = 1
