"""Building blocks for the sections of site and feeder files."""

import ipaddress
from pathlib import Path
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo


class Settings(BaseModel):
    """A section of a file: immutable, with no unknown keys, and no values echoed in errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


class HostPort(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def _host_port(value: object) -> object:
    if isinstance(value, tuple):
        return value
    host, _, port = str(value).strip().rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError('should be "HOST:PORT", such as "127.0.0.1:9000"')
    return HostPort(host.strip("[]"), int(port))


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("directory", ""), path)


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone such as "Europe/Berlin"') from None
    return name


def _name(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("should be printable text with no space at either end")
    return text


Address = Annotated[HostPort, BeforeValidator(_host_port)]
#: Relative to the file that names it: readers pass `context={"directory": ...}`.
LocalPath = Annotated[Path, AfterValidator(_beside_file)]
#: For a key with a default, which is relative to the file too.
DefaultPath = Annotated[LocalPath, Field(validate_default=True)]
ZoneName = Annotated[str, AfterValidator(_zone)]
Name = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_name)]
Positive = Annotated[float, Field(gt=0, le=1e9, strict=True)]
NonNegative = Annotated[float, Field(ge=0, le=1e9, strict=True)]
Fraction = Annotated[float, Field(ge=0, le=1, strict=True)]
