"""OpenADR's times and durations."""

import math
import re
from datetime import UTC, datetime

from drivers.clock import DAY_S

_DURATION = re.compile(
    r"-?P(?=\d|T\d)(?:(\d{1,9})Y)?(?:(\d{1,9})M)?(?:(\d{1,9})W)?(?:(\d{1,9})D)?"
    r"(?:T(?:(\d{1,9})H)?(?:(\d{1,9})M)?(?:(\d{1,12}(?:\.\d{1,9})?)S)?)?",
    re.ASCII,
)
_UNITS_S = (365 * DAY_S, 30 * DAY_S, 7 * DAY_S, DAY_S, 3600, 60, 1)
#: The specification's P9999Y, and whatever else outlasts a station.
_FOR_EVER_S = 100 * 365 * DAY_S


def duration_s(text: str) -> float:
    """A duration in seconds, without its sign. A month is 30 days, and a year 365."""
    if not (match := _DURATION.fullmatch(text.strip())):
        raise ValueError("should be an ISO 8601 duration, such as PT1H")
    seconds = sum(float(count or 0) * unit_s for count, unit_s in zip(match.groups(), _UNITS_S, strict=True))
    return math.inf if seconds >= _FOR_EVER_S else seconds


def start_utc(text: str) -> float | None:
    """A start time in UTC, which is assumed if it has no offset.

    None for the beginning of time, which OpenADR uses for "now" or "straight after".
    """
    if text.strip().startswith(("0001-01-01", "0000-")):
        return None
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError("should be an RFC 3339 time") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def stamp_utc(text: object) -> float | None:
    """A server's note of when it made an object. Without an offset it may be local time, and is no use."""
    try:
        moment = datetime.fromisoformat(str(text))
    except ValueError:
        return None
    return moment.timestamp() if moment.tzinfo else None
