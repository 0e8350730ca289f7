"""The keys that say how to reach a broker, or how to be one."""

import ssl
from typing import Annotated, Self

from pydantic import Field, SecretStr, model_validator

from drivers.settings import Address, HostPort, LocalPath, Name, Settings


class MqttSettings(Settings):
    """`[mqtt]`."""

    broker: Address
    username: str | None = None
    password: SecretStr | None = None
    #: Naming any of the files turns TLS on. Without `ca_file` the system's authorities are trusted.
    tls: bool = False
    ca_file: LocalPath | None = None
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.password is not None and self.username is None:
            raise ValueError("password needs username")
        if self.key_file is not None and self.cert_file is None:
            raise ValueError("key_file needs cert_file")
        if self.ca_file or self.cert_file:
            try:
                self.tls_context()
            except OSError as error:
                files = ", ".join(str(path) for path in (self.ca_file, self.cert_file, self.key_file) if path)
                raise ValueError(f"cannot load {files}: {error.strerror}") from None
        return self

    def tls_context(self) -> ssl.SSLContext | None:
        if not (self.tls or self.ca_file or self.cert_file):
            return None
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            # An encrypted key must fail, not prompt on a daemon's terminal.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context


class BrokerSettings(Settings):
    """`[broker]`: the embedded broker."""

    listen: Address = HostPort("127.0.0.1", 1883)
    #: A password for each station id.
    logins: dict[Name, Annotated[SecretStr, Field(min_length=1)]] = Field(default_factory=dict)
    allow_anonymous: bool = False

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.logins and self.allow_anonymous:
            raise ValueError("logins and allow_anonymous exclude each other")
        if not (self.listen.is_loopback or self.logins or self.allow_anonymous):
            raise ValueError("listening beyond loopback needs logins, or allow_anonymous = true")
        return self
