"""What the site would import without a task."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from statistics import fmean
from zoneinfo import ZoneInfo

from controller.services.demand_response.station_view import StationView
from drivers.clock import DAY_S, QUARTER_S

_LOOK_BACK_DAYS = 45
#: A day is not comparable if a task lay this close: the site prepared for it, or caught up after it.
_DISTURBED_S = 2 * 3600.0
Span = tuple[float, float]


def measured_kw(station: StationView, now: float) -> dict[float, float]:
    """The import of recent quarter-hours, by their start."""
    stored = station.stored_quarters(now - _LOOK_BACK_DAYS * DAY_S, now - QUARTER_S + 1e-3)
    return {one.start: one.import_kw for one in stored if one.load_kw is not None}


def from_history(
    import_kw: Mapping[float, float], zone: ZoneInfo, span: Span, now: float, tasks: Sequence[Span], days: int
) -> list[tuple[float, float]]:
    """For each quarter-hour, its mean over the latest comparable days. Empty if there is no such day.

    Comparable days are, like this one, weekdays or weekend days, and were measured at these local times.
    """
    starts = range(int(span[0] // QUARTER_S * QUARTER_S), int(span[1] - 1e-3) + 1, int(QUARTER_S))
    local = [datetime.fromtimestamp(start, zone) for start in starts]
    found: list[list[float]] = []
    for back in range(1, _LOOK_BACK_DAYS + int((span[0] - now) / DAY_S) + 1):
        if ((local[0] - timedelta(back)).weekday() >= 5) != (local[0].weekday() >= 5):
            continue
        then = [(moment - timedelta(back)).timestamp() for moment in local]
        first, last = then[0] - _DISTURBED_S, then[-1] + QUARTER_S + _DISTURBED_S
        if all(start in import_kw for start in then) and not any(a < last and first < b for a, b in tasks):
            found.append([import_kw[start] for start in then])
        if len(found) == days:
            break
    means_kw = [round(fmean(values), 3) for values in zip(*found, strict=True)]
    return list(zip(map(float, starts), means_kw, strict=False))


def mean_kw(steps: Sequence[tuple[float, float]], span: Span) -> float:
    if len(steps) == 1 or span[1] <= span[0]:
        return steps[0][1]
    edges = [span[0], *(min(max(start, span[0]), span[1]) for start, _ in steps[1:]), span[1]]
    energy = sum(kw * (edges[index + 1] - edges[index]) for index, (_, kw) in enumerate(steps))
    return energy / (span[1] - span[0])
