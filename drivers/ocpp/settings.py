"""The site file's keys that concern OCPP."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, model_validator

from drivers.settings import Address, HostPort, LocalPath, Name, Positive, Settings

Version = Literal["1.6", "2.0.1", "2.1"]
Unit = Literal["A", "W"]
ProfileKind = Literal["absolute", "relative"]
SetupStep = Literal["measurands", "intervals", "clear_profiles", "trigger", "capabilities"]
MAX_CONNECTORS = 64


class OcppSettings(Settings):
    """`[ocpp]`."""

    listen: Address = HostPort("127.0.0.1", 9000)
    lease_s: Annotated[float, Field(ge=3, le=3600, strict=True)] = 180
    free_vend: bool = False
    tags: tuple[SecretStr, ...] = ()
    meter_interval_s: Positive = 5
    heartbeat_s: Annotated[int, Field(ge=1, le=86400, strict=True)] = 60
    call_timeout_s: Positive = 10
    tls_cert: LocalPath | None = None
    #: Not needed when the certificate's file holds the key too.
    tls_key: LocalPath | None = None
    #: A charger without a password must then show a certificate that this authority signed.
    tls_client_ca: LocalPath | None = None
    allow_unauthenticated: bool = False

    @model_validator(mode="after")
    def _tls_complete(self) -> Self:
        if self.tls_cert is None and (self.tls_key or self.tls_client_ca):
            raise ValueError("tls_key and tls_client_ca need tls_cert")
        return self


class ChargerLink(Settings):
    """How to talk to one charger: the protocol's part of a `[[chargers]]` entry."""

    id: Name
    kind: Literal["ac", "dc"] = "ac"
    connectors: Annotated[int, Field(ge=1, le=MAX_CONNECTORS, strict=True)] = 1
    password: Annotated[SecretStr, Field(min_length=1)] | None = None
    #: The common name in its client certificate, where that is not the id.
    certificate_name: Name | None = None
    #: This is the charger that connects to the bare address.
    no_id_in_url: bool = False
    version: Version | None = None
    #: Left out, these two are found by asking and trying.
    limit_unit: Unit | None = None
    profile_kind: ProfileKind | None = None
    #: It counts a relative schedule from its arrival, not from the start of the transaction.
    relative_from_receipt: bool = False
    #: Send live limits as TxDefaultProfile, for a charger that ignores TxProfile.
    default_profiles_only: bool = False
    stack_level: Annotated[int, Field(ge=0, le=100, strict=True)] = 0
    #: It can change between three phases and one, by `numberPhases`.
    phase_switching: bool = False
    #: Round limits down to whole amperes.
    whole_amps: bool = False
    #: The highest output voltage of a DC charger that takes its limits in amperes.
    dc_voltage_v: Positive = 1000
    #: Multiplies the energy register, for a charger that labels kWh as Wh.
    energy_scale: Positive = 1
    skip_setup: tuple[SetupStep, ...] = ()


def check_access(settings: OcppSettings, chargers: Sequence[ChargerLink]) -> None:
    """Raise ValueError if anyone on the network could pose as a charger, unless that was asked for."""
    if sum(charger.no_id_in_url for charger in chargers) > 1:
        raise ValueError("chargers: only one can have no_id_in_url")
    if settings.listen.is_loopback or settings.allow_unauthenticated or settings.tls_client_ca:
        return
    for charger in chargers:
        if charger.password is None:
            raise ValueError(
                f"chargers[{charger.id}].password: needed because ocpp.listen is beyond loopback"
                " (or set ocpp.tls_client_ca, or ocpp.allow_unauthenticated = true)"
            )
