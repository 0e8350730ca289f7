"""Decides which values apply where events overlap."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

from drivers.openadr.events import Event, Signal, Span

MAX_SPANS = 20_000
Cover = list[tuple[float, float]]


def in_force(
    events: Sequence[Event], since: float, until: float, problems: dict[str, str]
) -> list[tuple[Event, Span]]:
    """The values that apply, lowest priority number first.

    Within a program, an event displaces the same signal of events with a higher priority number.
    """
    found: list[tuple[Event, Span]] = []
    covered: dict[tuple[str, Signal], Cover] = defaultdict(list)
    for _, equals in groupby(sorted(events, key=lambda one: one.priority), key=lambda one: one.priority):
        newly: dict[tuple[str, Signal], Cover] = defaultdict(list)
        for event in equals:
            try:
                spans = event.spans_within(since, until)
                if len(found) + len(spans) > MAX_SPANS:
                    raise ValueError(f"the events have more than {MAX_SPANS} values together")
            except ValueError as error:
                problems[event.id] = str(error)
                continue
            for span in spans:
                key = event.program, span.signal
                found += [(event, part) for part in _outside(span, covered[key])]
                newly[key].append((span.start, span.end))
        for key, cover in newly.items():
            covered[key] = _merged(covered[key] + cover)
    return found


def _outside(span: Span, cover: Cover) -> Iterator[Span]:
    start = span.start
    for index in range(bisect_right(cover, start, key=lambda one: one[1]), len(cover)):
        since, until = cover[index]
        if since >= span.end:
            break
        if start < since:
            yield span._replace(start=start, end=since)
        start = until
    if start < span.end:
        yield span._replace(start=start)


def _merged(cover: Cover) -> Cover:
    merged: Cover = []
    for start, end in sorted(cover):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        else:
            merged.append((start, end))
    return merged
