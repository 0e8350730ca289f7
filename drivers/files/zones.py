"""Time zones as files name them, and wall-clock times in them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from drivers.clock import DAY_S
from drivers.files.words import plain

_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1,
    "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
    "akst": -9, "akdt": -8, "hst": -10, "jst": 9, "kst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10,
    "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip
#: Over a whole column, these names mean the civil time of a region, summer time included.
_REGIONS = {
    "Europe/Berlin": "cet|cest|mez|mesz|central european",
    "Europe/Helsinki": "eet|eest|eastern european",
    "Europe/Lisbon": "wet",
    "Europe/London": "bst|uk time",
    "America/New_York": "ept|edt|eastern (prevailing )?time",
    "America/Chicago": "cpt|cdt|central (prevailing )?time",
    "America/Denver": "mpt|mdt|mountain (prevailing )?time",
    "America/Los_Angeles": "ppt|pdt|pacific (prevailing )?time",
}
#: One zone for each common rule of clock changes.
CHANGING_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?):?(\d\d)?")


@lru_cache(maxsize=256)
def offset_named(text: str) -> float | None:
    """Seconds ahead of UTC for `+01:00`, `UTC-8` or `(CEST)`."""
    text = text.strip("() ").lower()
    if found := _OFFSET.fullmatch(text):
        seconds = int(found[2]) * 3600 + int(found[3] or 0) * 60
        return None if seconds > 14 * 3600 else -seconds if found[1] == "-" else seconds
    return _HOURS[text] * 3600 if text in _HOURS else None


@lru_cache(maxsize=256)
def zone_named(text: str) -> tzinfo | None:
    """The zone that a heading or a title mentions."""
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+(?:/[A-Z][A-Za-z_]+)?", text[:300]):
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            continue
    words = plain(text)
    for name, pattern in _REGIONS.items():
        if re.search(rf"\b({pattern})\b", words):
            return ZoneInfo(name)
    found = re.search(r"(?i)(utc|gmt) ?[-+]\d\d?(:?\d\d)?", text)
    # EST is left to upper case, because "est." is short for "estimated".
    names = [found[0]] if found else re.findall(r"\b(?:utc|gmt|[cmp]st|aest|jst)\b", words)
    offsets = [offset_named(name) for name in names + re.findall(r"(?<![A-Z])EST\b", text)]
    return timezone(timedelta(seconds=offsets[0])) if offsets and offsets[0] is not None else None


def _offset_s(wall_s: float, zone: tzinfo, fold: int) -> float:
    offset = datetime.fromtimestamp(wall_s, UTC).replace(tzinfo=zone, fold=fold).utcoffset()
    return offset.total_seconds() if offset else 0.0


@lru_cache(maxsize=4096)
def _steady_offset_s(day: float, zone: tzinfo) -> float | None:
    offset_s = _offset_s(day * DAY_S - 1, zone, 0)
    return offset_s if offset_s == _offset_s((day + 1) * DAY_S, zone, 1) else None


def readings(wall_s: float, zone: tzinfo) -> tuple[float, float]:
    """A wall-clock time in UTC, read with the offset before a clock change and with the offset after it.

    The first is the earlier in an hour that is repeated, and the later in an hour that is skipped. At all
    other times they are equal.
    """
    steady_s = _steady_offset_s(wall_s // DAY_S, zone)
    if steady_s is not None:
        return wall_s - steady_s, wall_s - steady_s
    return wall_s - _offset_s(wall_s, zone, 0), wall_s - _offset_s(wall_s, zone, 1)
