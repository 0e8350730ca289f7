"""What a user can say about a table that the table does not say itself."""

import codecs
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from drivers.settings import Settings, ZoneName


def _listed(value: object) -> object:
    if isinstance(value, dict):
        return [f"{key}={text}" for key, text in value.items()]
    return [value] if isinstance(value, str) else value


def _pair(text: str) -> str:
    if not text.partition("=")[0].strip() or "=" not in text:
        raise ValueError(f"{text!r} should be NAME=VALUE")
    return text


def _encoding(name: str) -> str:
    try:
        codecs.decode(b"", name) + ""
    except (LookupError, TypeError, ValueError):
        raise ValueError(f'{name!r} is not an encoding such as "cp1250"') from None
    return name


Pairs = Annotated[tuple[Annotated[str, AfterValidator(_pair)], ...], BeforeValidator(_listed)]


class TableOptions(Settings):
    """Each key is also a flag of the commands that read tables."""

    #: For times that the file does not mark with an offset or a zone.
    timezone: ZoneName | None = None
    #: The column of prices, power or delivered energy.
    column: str | None = None
    #: COLUMN=VALUE: only these rows are read.
    where: Pairs = ()
    #: ROLE=COLUMN, for headings that are not recognised.
    role: Pairs = ()
    unit: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    #: Which end of its interval a lone time stamp marks.
    stamps: Literal["start", "end"] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    sheet: str | None = None
