"""The reports that events ask for: when each is due, and its body."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from drivers.clock import iso
from drivers.openadr.events import Event, Window
from drivers.openadr.objects import MAX_INTERVALS, ReportRequest

_ENERGY = {"KWH": 1.0, "WH": 1e3, "MWH": 1e-3}
_POWER = {"KW": 1.0, "W": 1e3, "MW": 1e-3}
#: The payload types that a station reports, each with its default unit.
_DEFAULT_UNITS = {"USAGE": "KWH", "USAGE_FORECAST": "KWH", "DEMAND": "KW"}
#: A report that was due longer ago than this is not made up for.
_LATEST_S = 86_400.0


class Figure(NamedTuple):
    """The site's mean import over an interval."""

    power_kw: float
    quality: str  # OK, ESTIMATED or MISSING


def unit_of(request: ReportRequest) -> str:
    """The unit of a requested report. Raises ValueError for a report that a station cannot make."""
    if request.payload_type not in _DEFAULT_UNITS:
        raise ValueError(f"reports of {request.payload_type!r} are not supported")
    unit = (request.units or _DEFAULT_UNITS[request.payload_type]).upper()
    if unit not in _ENERGY and unit not in _POWER:
        raise ValueError(f"reports in {unit!r} are not supported")
    return unit


def latest_due(event: Event, request: ReportRequest, now: float) -> list[Window] | None:
    """The intervals of the latest report that is due.

    A historical report is due when its last interval ends, and a forecast when its first begins.
    """
    if not (count := len(event.windows)):
        return None
    size = min(count if request.num_intervals <= 0 else request.num_intervals, MAX_INTERVALS)
    every, first = size if request.frequency <= 0 else request.frequency, request.start_interval
    if first < 0:
        first = (count if request.repeat == 1 else min(size, every)) - 1 if request.historical else 0
    reached = _intervals_before(event, now, ended=request.historical)
    number = (reached - 1 - first) // every
    if request.repeat >= 0:
        number = min(number, request.repeat - 1)
    if request.historical and now >= event.end and reached > 0 and number < 0 and request.repeat:
        number, first = 0, reached - 1  # the event was cut short
    if number < 0:
        return None
    at = first + number * every
    indices = range(max(0, at - size + 1), at + 1) if request.historical else range(at, at + size)
    windows = [window for index in indices if (window := _window(event, index))]
    if not windows or windows[-1].end < now - _LATEST_S or windows[-1].end == math.inf:
        return None
    return windows


def _window(event: Event, index: int) -> Window | None:
    turn, place = divmod(index, len(event.windows))
    number, start, end = event.windows[place]
    shift_s = turn * event.cycle_s if turn else 0.0
    return (
        Window(number, start + shift_s, min(end + shift_s, event.end))
        if start + shift_s < event.end
        else None
    )


def _intervals_before(event: Event, now: float, ended: bool) -> int:
    """How many have ended, or begun."""
    count, begun_s = len(event.windows), min(now, event.end) - event.windows[0].start
    turns = max(0, int(begun_s // event.cycle_s)) if event.cycle_s < math.inf else 0
    windows = (_window(event, turns * count + index) for index in range(count))
    return turns * count + sum(1 for one in windows if one and (one.end if ended else one.start) <= now)


def report_body(
    event: Event,
    request: ReportRequest,
    windows: Sequence[Window],
    figure_of: Callable[[float, float], Figure],
    ven_name: str,
    version: str,
) -> dict[str, object]:
    unit, intervals = unit_of(request), []
    for number, start, end in windows:
        power_kw, quality = figure_of(start, end)
        value = power_kw * (_POWER[unit] if unit in _POWER else _ENERGY[unit] * (end - start) / 3600)
        payloads: list[object] = [{"type": request.payload_type, "values": [round(value, 6)]}]
        if quality != "OK":
            payloads.append({"type": "DATA_QUALITY", "values": [quality]})
        period = {"start": iso(start).replace("+00:00", "Z"), "duration": f"PT{end - start:.0f}S"}
        intervals.append({"id": number, "intervalPeriod": period, "payloads": payloads})
    descriptor = {
        "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
        "payloadType": request.payload_type,
        "readingType": "DIRECT_READ" if request.historical else "FORECAST",
        "units": unit,
    }
    return ({"programID": event.program} if version == "3.0" else {}) | {
        "eventID": event.id,
        "clientName": ven_name,
        "payloadDescriptors": [descriptor],
        "resources": [
            {"resourceName": "AGGREGATED_REPORT" if request.aggregate else ven_name, "intervals": intervals}
        ],
    }
