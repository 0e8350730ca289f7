"""The site file's keys for the back office."""

import ssl
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from drivers.settings import LocalPath, Name, Settings

OfflinePolicy = Literal["known", "all", "none"]


def _websocket_url(url: str) -> str:
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme in ("ws", "wss") and parts.hostname and parts.port != 0 and not parts.fragment
    except ValueError:
        usable = False
    if not usable or not url.isprintable():
        raise ValueError('should be an address such as "wss://csms.example/ocpp"')
    if parts.username is not None:
        raise ValueError("should hold no user or password: set `password`")
    return parts.geturl()


Url = Annotated[str, AfterValidator(_websocket_url)]


@cache
def _tls_context(ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """A TLS context that chargers share. Each copy of the system's authorities takes about a megabyte."""
    context = ssl.create_default_context(cafile=ca_file)
    if cert_file:
        # An encrypted key must fail, not prompt on a daemon's terminal.
        context.load_cert_chain(cert_file, key_file, password="")
    return context


class _Access(Settings):
    password: Annotated[SecretStr, Field(min_length=1)] | None = None
    #: The password is hexadecimal text, and travels as the bytes that it stands for.
    hex_password: bool = False
    #: Without `ca_file` the system's authorities are trusted.
    ca_file: LocalPath | None = None
    cert_file: LocalPath | None = None
    key_file: LocalPath | None = None
    #: Who may start charging while the back office does not answer.
    offline: OfflinePolicy = "known"
    #: Configuration keys beyond the harmless standard ones that the back office may change.
    allow_keys: tuple[str, ...] = ()


class ChargerOverrides(_Access):
    """`[backoffice.chargers.ID]`."""

    relay: bool = True
    url: Url | None = Field(default=None, repr=False)
    #: The back office's name for this charger.
    id: Name | None = None


class Account(_Access):
    """How one charger reaches its back office."""

    url: str = Field(repr=False)
    id: str

    @property
    def address(self) -> str:
        parts = urlsplit(self.url)
        return parts._replace(path=f"{parts.path.rstrip('/')}/{quote(self.id, safe='')}").geturl()

    @property
    def host(self) -> str:
        """The part of the address that may be shown: paths and queries can hold keys."""
        return urlsplit(self.url).netloc

    def key(self) -> bytes | None:
        if self.password is None:
            return None
        text = self.password.get_secret_value()
        return bytes.fromhex(text) if self.hex_password else text.encode()

    def tls_context(self) -> ssl.SSLContext | None:
        secure = self.url.startswith("wss:")
        return _tls_context(self.ca_file, self.cert_file, self.key_file) if secure else None

    def problem(self) -> str | None:
        files = [str(path) for path in (self.ca_file, self.cert_file, self.key_file) if path]
        if self.key_file and not self.cert_file:
            return "key_file needs cert_file"
        try:
            self.key()
            if files and self.tls_context() is None:
                return "certificates need a wss:// url"
        except OSError as error:
            return f"cannot load {', '.join(files)}: {error.strerror}"
        except ValueError:
            return "with hex_password, the password must be hexadecimal"
        return None


class BackOfficeSettings(_Access):
    """`[backoffice]`."""

    url: Url = Field(repr=False)
    #: The longest that a charger waits for the back office's answer.
    wait_s: Annotated[float, Field(ge=0.1, le=20, strict=True)] = 5
    #: For each charger.
    max_queue: Annotated[int, Field(ge=100, le=1_000_000, strict=True)] = 10_000
    chargers: dict[Name, ChargerOverrides] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        for name in ("", *self.chargers):
            if (account := self.account(name)) and (problem := account.problem()):
                raise ValueError(f"chargers.{name}: {problem}" if name else problem)
        return self

    def account(self, charger: str) -> Account | None:
        """How this charger reaches its back office. None if it is not relayed."""
        own = self.chargers.get(charger, ChargerOverrides())
        keys = {key: getattr(self, key) for key in ("url", *_Access.model_fields)} | {"id": charger}
        keys |= {key: getattr(own, key) for key in own.model_fields_set - {"relay"}}
        return Account.model_construct(None, **keys) if own.relay else None

    def check_chargers(self, listed: Collection[str]) -> None:
        for name in self.chargers.keys() - set(listed):
            raise ValueError(f"backoffice.chargers: there is no charger {name!r}")
        taken: dict[str, str] = {}
        for name in listed:
            if (account := self.account(name)) and taken.setdefault(account.address, name) != name:
                raise ValueError(f"backoffice.chargers: two chargers have the id {account.id!r}")
