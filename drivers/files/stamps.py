"""Dates, times of day and durations in a cell."""

import re
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

from drivers.clock import DAY_S
from drivers.files.units import seconds_in
from drivers.files.words import plain
from drivers.files.zones import offset_named

_EPOCH_DAY = date(1970, 1, 1).toordinal()
_YEARS = range(1980, 2200)
#: Days from 1899-12-30, the spreadsheets' day zero, to 1970-01-01.
_SERIAL_EPOCH = 25569
_MONTHS = tuple(
    re.compile(stems)
    for stems in (
        "jan|ene|gen", "fe[bv]", "mar|maa|mrt|mrz|maer", "a[pbv]r", "ma[yijg]|mei", "jun|juin|giu",
        "jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckut]t", "nov", "de[cz]|di[cz]|des",
    )
)  # fmt: skip
_CLOCK = (
    r"(?P<h>\d\d?)(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.? ?m))"
    r" ?(?:(?P<half>[ap])\.? ?m\.?)?(?: ?(?:uhr|h|hrs)\b)?"
    r" ?(?P<zone>\(?[a-z]{1,5}\)?|\(?(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?\)?)?"
    r"(?: [a-z]{3,4}| ?\[[\w/]+\]| \(\D+\))?"
)
_DATE = (
    r"(?:[^\W\d]{2,10}\.?,? )??"  # a weekday
    r"(?:(?P<a>\d{4}|\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d?)\.?"
    r"|(?P<day>\d\d?)(?:st|nd|rd|th|er)?[-/. ]*(?:de )?(?P<month>[^\W\d]{3,10})"
    r"[-/., ]*(?:de )?(?P<year>\d{4}|\d\d)"
    r"|(?P<month2>[^\W\d]{3,10})[-/. ]+(?P<day2>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year2>\d{4}|\d\d)"
    r"|(?P<year3>\d{4})[-/ ](?P<month3>[^\W\d]{3,10})[-/ ](?P<day3>\d\d?))"
)
_STAMP = re.compile(rf"{_DATE}(?:(?:t|_|:|,? (?:- |at |um |à |klo |kl\.? )?|,){_CLOCK})?", re.IGNORECASE)
_CLOCK_ONLY = re.compile(_CLOCK, re.IGNORECASE)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:([T:_ ]?)(\d\d):?(\d\d)?:?(\d\d)?(Z|[-+]\d{4})?)?")
_RANGE = re.compile(r" (?:[-–—]|to|bis) |(?<=:\d\d)[-–](?=\d\d?:\d\d$)|(?<=[\dZ])/(?=\d{4}-)")


class Stamp(NamedTuple):
    #: Days since 1970-01-01 as written; None for a time of day alone.
    day: int | None
    #: Seconds since midnight as written; None for a date alone.
    clock_s: float | None
    offset_s: float | None = None

    @property
    def wall_s(self) -> float:
        return (self.day or 0) * DAY_S + (self.clock_s or 0)


def day_number(year: int, month: int, day: int) -> int | None:
    year += 2000 * (year < 100)
    try:
        return date(year, month, day).toordinal() - _EPOCH_DAY if year in _YEARS else None
    except (ValueError, OverflowError):
        return None


def calendar_date(day: int) -> date:
    return date.fromordinal(day + _EPOCH_DAY)


def needs_order(cell: str) -> bool:
    """Whether the date could be day-first or month-first. With dots it is day-first."""
    found = None if cell[4:5] == "-" and cell[:4].isdecimal() else _STAMP.fullmatch(_tidy(cell))
    return bool(found and found["a"] and len(found["a"]) < 4 and found["mark"] != ".")


def stamp(cell: str, order: str | None = None) -> Stamp | None:
    """The date, the time of day, or both. `order` is for dates that do not begin with a four-digit year."""
    if 16 <= len(cell) <= 35 and cell[4] == cell[7] == "-" and cell[10] in "T " and cell[13] == ":":
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            pass
        else:
            offset = moment.utcoffset()
            clock_s = moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond / 1e6
            offset_s = None if offset is None else offset.total_seconds()
            return (
                Stamp(moment.toordinal() - _EPOCH_DAY, clock_s, offset_s) if moment.year in _YEARS else None
            )
    # Dates and times of day each repeat through a column, so the two halves are worth remembering.
    head, _, tail = cell[:70].partition(" ")
    if tail and (day := _half(head, order)) and day.clock_s is None and (clock := _half(tail, None)):
        return Stamp(day.day, clock.clock_s, clock.offset_s) if clock.day is None else None
    return _spelt_out(cell, order)


@lru_cache(maxsize=2048)
def _half(text: str, order: str | None) -> Stamp | None:
    return _spelt_out(text, order)


def _spelt_out(cell: str, order: str | None) -> Stamp | None:
    cell = _tidy(cell)
    if found := _STAMP.fullmatch(cell):
        day = _day(found, order)
        if day is None:
            return None
        return _with_clock(day, found) if found["h"] else Stamp(day, None)
    if (found := _CLOCK_ONLY.fullmatch(cell)) and (found["half"] or ":" in cell or "h" in cell[:3]):
        return _with_clock(None, found)
    return _compact(cell)


def is_stamp(cell: str) -> bool:
    return all(stamp(part) or stamp(part, "mdy") for part in split_range(cell) or (cell,))


def split_range(cell: str) -> tuple[str, str] | None:
    """The two sides of `01.01.2019 00:00 - 01.01.2019 01:00`, or of `00:00-01:00`."""
    parts = _RANGE.split(cell) if len(cell) < 140 else []
    if len(parts) != 2 or ":" not in parts[0] + parts[1]:
        return None
    # Neither a date, a dash and a time, nor an ISO time with a negative offset.
    if ":" not in parts[0] or (" - " not in cell and re.search(r"\d{4}-.*:\d\d-\d\d:\d\d$", cell)):
        return None
    return parts[0], parts[1]


def counted_stamp(value: float) -> Stamp | None:
    """A spreadsheet's serial date, or Unix time in seconds or their thousandths, millionths or billionths."""
    if 32874 <= value < 73051:  # the years 1990 to 2099
        day, clock_s = divmod(round((value - _SERIAL_EPOCH) * DAY_S), DAY_S)
        return Stamp(int(day), clock_s)
    for scale in (1, 1e3, 1e6, 1e9):
        if 6.3e8 <= value / scale < 4.1e9:
            return Stamp(int(value / scale // DAY_S), value / scale % DAY_S, 0)
    return None


def duration_s(cell: str, short_form_s: float = 60) -> float | None:
    """`1:28:23`, `1 day, 2:03:04`, `1h 20m` or `PT1H20M`. In `1:28`, the 28 counts `short_form_s`."""
    if len(cell) > 60:
        return None
    if found := re.fullmatch(
        r"(?:(\d+)(?: ?[a-zA-Z]+,? ?|[.: ]))??(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?h)?", cell
    ):
        days, first, second = int(found[1] or 0), int(found[2]), int(found[3])
        return (
            days * DAY_S + (first * 60 + second) * (60 if found[4] else short_form_s) + float(found[4] or 0)
        )
    cell = re.sub(r"^P(\d+D)?T", r"\1", re.sub(r"(?<=\dh)(\d\d)$", r"\1m", cell))
    part = r"(\d++(?:[.,]\d++)?) ?([^\W\d]++)\.?[, ]*"
    if not re.fullmatch(f"(?:{part})+", cell):
        return None
    terms = [(float(count.replace(",", ".")), seconds_in(unit)) for count, unit in re.findall(part, cell)]
    return sum(count * (unit or 0) for count, unit in terms) if all(unit for _, unit in terms) else None


def _tidy(cell: str) -> str:
    return " ".join(cell.split()) if len(cell) < 70 else ""


@lru_cache(maxsize=256)
def _month(name: str) -> int:
    return next((number for number, stems in enumerate(_MONTHS, 1) if stems.match(plain(name))), 0)


def _day(found: re.Match[str], order: str | None) -> int | None:
    if not found["a"]:
        form = next(suffix for suffix in ("", "2", "3") if found[f"day{suffix}"])
        return day_number(int(found[f"year{form}"]), _month(found[f"month{form}"]), int(found[f"day{form}"]))
    a, b, c = int(found["a"]), int(found["b"]), int(found["c"])
    if len(found["a"]) == 4 or (order == "ymd" and len(found["c"]) < 4):
        return day_number(a, b, c)
    if len(found["c"]) == 1:
        return None
    return day_number(c, a, b) if order == "mdy" else day_number(c, b, a)


def _with_clock(day: int | None, found: re.Match[str]) -> Stamp | None:
    hour, minute, second = int(found["h"]), int(found["m"] or 0), float((found["s"] or "0").replace(",", "."))
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    clock_s = hour * 3600 + minute * 60 + second
    offset_s = offset_named(found["zone"]) if found["zone"] else None
    if minute > 59 or second >= 61 or clock_s > DAY_S or (found["zone"] and offset_s is None):
        return None
    return Stamp(day, clock_s, offset_s)


def _compact(cell: str) -> Stamp | None:
    found = _COMPACT.fullmatch(cell)
    day = day_number(int(found[1]), int(found[2]), int(found[3])) if found else None
    if not found or day is None:
        return None
    if not found[5]:
        return Stamp(day, None)
    clock_s = int(found[5]) * 3600 + int(found[6] or 0) * 60 + int(found[7] or 0)
    # 20230101:0010 is the spelling of satellite irradiance series, which are in UTC without saying so.
    offset_s = 0 if found[4] == ":" else offset_named(found[8] or "")
    return Stamp(day, clock_s, offset_s) if clock_s <= DAY_S else None
