"""Units, as they are written in headings, cells and flags."""

import re
from typing import Literal, NamedTuple

from drivers.files.words import CURRENCY, plain

_KILO = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_WATTS = re.compile(r"\b(k|m|g|kilo|mega|)(?:w|watts?)( ?h| ?hours?)?\b( h\b)?(?! m2)")
_HUNDREDTHS = re.compile(
    r"\b(cts?|(euro?)?cents?|centimes?|centimos?|ceur|pence|o?ere|ore|rp|rappen|snt|gr)\b"
    r"|\b[cp] (eur |usd )?(per )?[km]wh\b"
)
_SECONDS = (
    (re.compile(r"\b(ms|millis\w*)\b"), 1e-3),
    (re.compile(r"\b(s|secs?|sek|se[ck][ou]nd\w*|segundos)\b"), 1.0),
    (re.compile(r"\b(m|mins?|minu\w+)\b"), 60.0),
    (re.compile(r"\b(h|hrs?|hours?|std|stunden?|heures?|horas?|ore|uur|uren|u|timer|timmar)\b"), 3600.0),
    (re.compile(r"\b(d|days?|tage?|jours?|dias?|dagen)\b"), 86400.0),
)


class Unit(NamedTuple):
    kind: Literal["power", "energy", "price"]
    #: To kW, to kWh, or to the main currency unit per kWh.
    scale: float


def watt_unit(text: str) -> Unit | None:
    """The unit of power or energy that `text` names."""
    found = _WATTS.search(plain(text))
    if not found:
        return None
    return Unit("energy" if found[2] and not found[3] else "power", _KILO[found[1]])


def price_unit(text: str) -> Unit | None:
    """The unit of a price, where `text` names the energy that it is for."""
    per = watt_unit(text)
    if per is None or per.kind != "energy":
        return None
    return Unit("price", (0.01 if in_hundredths(text) else 1.0) / per.scale)


def in_hundredths(text: str) -> bool:
    return bool(_HUNDREDTHS.search(plain(text)))


def names_money(text: str) -> bool:
    return in_hundredths(text) or bool(CURRENCY.search(plain(text)))


def seconds_in(text: str) -> float | None:
    """The length of the unit of time that `text` names."""
    return next((seconds for pattern, seconds in _SECONDS if pattern.search(plain(text))), None)


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit or a format and nothing else, as in a second row of headings."""
    if re.fullmatch(r"(?i)[(\[].*[)\]]|[dmyhjts:./\- ]+|utc|local|\W+|°?[a-z]|k?va?r?h?|hz|min", text):
        return True
    rest = _WATTS.sub("", CURRENCY.sub("", _HUNDREDTHS.sub("", plain(text))))
    return rest.strip() in ("", "per", "in")
