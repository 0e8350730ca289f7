"""Reading values out of payloads that follow the schemas loosely. What cannot be read is None."""

from datetime import UTC, datetime

from drivers.ocpp.frames import Payload

MAX_TEXT_LENGTH = 255
_MAX_MAGNITUDE = 1e15


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, (str, int, float)):
        return None
    try:
        result = float(value)
    except (ValueError, OverflowError):
        return None
    return result if abs(result) < _MAX_MAGNITUDE else None  # false for NaN too


def integer(value: object) -> int | None:
    result = number(value)
    return int(result) if result is not None and result.is_integer() else None


def text(value: object, max_length: int = MAX_TEXT_LENGTH) -> str:
    """Printable text of bounded length; empty for anything that is neither text nor a whole number."""
    if not isinstance(value, str):
        return str(value)[:max_length] if isinstance(value, int) else ""
    value = value[:max_length]
    return (value if value.isprintable() else "".join(filter(str.isprintable, value))).strip()


def words(value: str) -> set[str]:
    """A comma-separated list in lower case, however it was quoted and spaced."""
    return {word.strip(" \"'[]").lower() for word in value.split(",")} - {""}


def record(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def records(value: object) -> list[Payload]:
    """The objects of a list. A lone object counts as a list of one."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


def moment(value: object) -> float | None:
    """Seconds since the epoch. A time without a zone is taken as UTC; one before 1970 is a placeholder."""
    try:
        parsed = datetime.fromisoformat(text(value).upper())
    except ValueError:
        return None
    if not 1970 <= parsed.year < 2200:
        return None
    return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def fraction(percent: object) -> float | None:
    value = number(percent)
    return value / 100 if value is not None and 0 <= value <= 100 else None


def kilo(value: object) -> float | None:
    """A quantity that cannot be negative, from W or Wh to kW or kWh."""
    result = number(value)
    return result / 1000 if result is not None and result >= 0 else None
