"""Numbers as people and spreadsheets write them."""

import re
from typing import Literal

from drivers.files.units import is_unit

Mark = Literal["point", "comma"]

MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        "n/a",
        "na",
        "n.a.",
        "n/e",
        "nan",
        "nat",
        "null",
        "none",
        "nil",
        "#n/a",
    }
    | {"#nv", "k.a.", "unknown", "unavailable", "missing", r"\n", "-9999"}
)
_GROUPERS = " '’\xa0\u202f\u2009"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−–(]?) ?(?P<before>[€$£]|[A-Z]{{3}} ?|)\s?(?P<inner>[-−]?)"
    rf"(?P<digits>(?:\d|[.,]\d)(?:[\d.,]|[{_GROUPERS}]\d{{3}})*+)(?P<power>[eE][-+]?\d{{1,2}})?"
    r"(?P<close>[-)]?)\s?(?P<after>[^\d\s:.,/-]\D{0,15}|)",
    re.ASCII,
)
_SHAPES: dict[Mark, re.Pattern[str]] = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_PLAIN = re.compile(r"-?\d{1,15}(\.\d{1,20})?", re.ASCII)
_UNGROUP = str.maketrans("", "", _GROUPERS)
_TO_PYTHON = {"point": str.maketrans("", "", ","), "comma": str.maketrans(",", ".", ".")}


class Exact(str):
    """A cell that its file stores as a number, so that its point is a decimal point."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _parts(cell: str) -> re.Match[str] | None:
    found = _NUMBER.fullmatch(cell.replace("\xa0", " ").replace("\u202f", " ")) if len(cell) < 50 else None
    if not found or (found["sign"] == "(") != (found["close"] == ")"):
        return None
    return found if all(not found[side] or is_unit(found[side]) for side in ("before", "after")) else None


def marks_of(cell: str) -> tuple[Mark, ...]:
    """The decimal marks under which `cell` is a number: none, one or both."""
    found = _parts(cell)
    digits = found["digits"].translate(_UNGROUP) if found else None
    return tuple(mark for mark, shape in _SHAPES.items() if digits and shape.fullmatch(digits))


def is_number(cell: str) -> bool:
    return isinstance(cell, Exact) or bool(marks_of(cell))


def number(cell: str, mark: Mark) -> tuple[float, str] | None:
    """The value, and any unit written beside it."""
    if isinstance(cell, Exact) or (mark == "point" and _PLAIN.fullmatch(cell)):
        value, unit = float(cell), ""
    else:
        found = _parts(cell)
        if not found or not _SHAPES[mark].fullmatch(digits := found["digits"].translate(_UNGROUP)):
            return None
        value = float(digits.translate(_TO_PYTHON[mark]) + (found["power"] or ""))
        if found["sign"] not in ("", "+") or found["inner"] or found["close"]:
            value = -value
        unit = found["before"] + found["after"]
    return (value, unit) if abs(value) < 1e19 else None
