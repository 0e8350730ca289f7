"""When each row of a series begins and ends, through clock changes and in any row order."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from statistics import median_low
from zoneinfo import ZoneInfo

import numpy as np

from drivers.clock import DAY_S
from drivers.files import times, words
from drivers.files.table import Column, Table, quoted
from drivers.files.times import Stamps, TimeField
from drivers.files.zones import CHANGING_ZONES
from drivers.series import Array

#: Rows that contradict an earlier row are skipped up to this share; more mean several series in one file.
MAX_CONFLICT_SHARE = 0.01
_PERIODS_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True)
class Timeline:
    """The rows that have a value, in order of time. Intervals do not overlap."""

    rows: list[int]
    starts: Array
    ends: Array


@dataclass(frozen=True)
class Axis:
    """The columns that place a row in time."""

    field: TimeField
    end: TimeField | None
    #: The hour or period of the day as a number, then the part of that hour.
    counters: list[Column]
    used: set[int]


def find_axis(table: Table) -> Axis:
    table.check_roles(("start", "end"))
    fields = times.time_fields(table)
    if not fields:
        raise table.lacks("dates and times", "--role start=COLUMN")

    def rank(one: TimeField) -> tuple[bool, ...]:
        is_own = not one.label.says(words.BOOKKEEPING)
        varies = len(set((one.clock or one.column).sample)) > 1
        return is_own, not one.is_date_only, varies, one.side != "end", one.is_absolute, one.side == "start"

    given_end = times.given_field(table, fields, "end")
    field = times.given_field(table, fields, "start") or max(fields, key=rank)
    ends = [one for one in fields if one.side == "end" and one.is_date_only == field.is_date_only]
    end = given_end or max(ends, key=rank, default=None)
    counters = _counters(table, field) if field.is_date_only else []
    used = {column.index for one in fields for column in (one.column, one.clock) if column}
    used |= {column.index for column in counters}
    table.read_as["time"] = " + ".join(map(str, (field, *counters)))
    return Axis(field, None if end is field or counters else end, counters, used)


def _count(cell: str) -> int | None:
    """The number in `7`, `H07`, `2*` or `00 - 01`."""
    digits = cell.lstrip("HEhe ").replace("–", "-").partition("-")[0].rstrip("*AaBbXx ").removesuffix(".0")
    return int(digits) if digits.isdecimal() and len(digits) < 4 else None


def _counters(table: Table, field: TimeField) -> list[Column]:
    whole = [
        column
        for column in table.columns
        if column.index != field.column.index
        and column.mostly(lambda cell: _count(cell) is not None)
        and (len(set(column.cells)) > 1 or column.says(words.HOUR))
        and not column.says(words.PRICE, words.POWER, words.ENERGY, words.VALUE)
    ]
    hours = [column for column in whole if column.says(words.HOUR)][:1]
    parts = [column for column in whole if column.says(words.PERIOD, words.MINUTE) and column not in hours]
    return hours + parts[:1]


def _counted_stamps(table: Table, axis: Axis, dates: Stamps) -> tuple[Stamps, list[float]]:
    """Stamps from numbered hours or periods, and the seconds to add once they are in UTC.

    If a day has 23 or 25 numbered hours, the numbers count time elapsed since midnight. On any other day they
    follow the wall clock.
    """
    counts = [_count(cell) for cell in axis.counters[0].cells]
    known = [count for count in counts if count is not None]
    heading = axis.counters[0]
    if min(known) and max(known) < 24 and not (heading.says(words.END, words.START) or table.options.stamps):
        table.warn(f"{heading} was taken to count from 1 at midnight; if 1 is 01:00, give --stamps start")
    begins = heading.says(words.START) or table.options.stamps == "start"
    base = 0 if min(known) == 0 or (begins and max(known) < 24) else 1
    per_day = next((n for n in _PERIODS_A_DAY if max(known) - base < n + n // 24), 1440)
    whole_day = max(known) - base + 1 in (per_day - per_day // 24, per_day, per_day + per_day // 24)
    if not whole_day and not (per_day == 24 and heading.says(words.HOUR)):
        raise table.error(f"{heading} does not count up to a whole day, so the length of a period is unknown")
    within_s = [0.0] * len(counts)
    for column in axis.counters[1:]:
        parts = [_count(cell) or 0 for cell in column.cells]
        is_minute = column.says(words.MINUTE) and not column.says(words.PERIOD)
        within_s = [60.0 * n if is_minute else (n - min(parts)) * 3600 / len(set(parts)) for n in parts]
    last: dict[int | None, int] = defaultdict(int)
    for date, count in zip(dates, counts, strict=True):
        if date and count is not None:
            last[date.day] = max(last[date.day], count - base + 1)
    stamps: Stamps = []
    elapsed_s = []
    for date, count, extra_s in zip(dates, counts, within_s, strict=True):
        since_s = ((count or 0) - base) * DAY_S / per_day + extra_s
        by_clock = not date or last[date.day] == per_day
        stamps.append(date._replace(clock_s=since_s * by_clock) if date and count is not None else None)
        elapsed_s.append(0.0 if by_clock else since_s)
    return stamps, elapsed_s


def _marks_ends(table: Table, axis: Axis, stamps: Stamps) -> bool:
    if axis.end or axis.counters:
        return False
    if table.options.stamps or axis.field.side:
        return (table.options.stamps or axis.field.side) == "end"
    known = [one for one in stamps if one]
    walls = sorted({one.wall_s for one in known})
    starts_late = len(walls) > 1 and 0 < walls[0] % DAY_S == walls[1] - walls[0]
    if (starts_late and walls[-1] % DAY_S == 0) or any(one.clock_s == DAY_S for one in known):
        table.warn(
            "days end at midnight, so stamps were read as interval ends; otherwise give --stamps start"
        )
        return True
    if starts_late:
        table.warn(
            "the first stamp is one step after midnight; if stamps end their intervals, give --stamps end"
        )
    return False


def _place(stamps: Stamps, elapsed_s: list[float], zone: tzinfo | None, nudge_s: float) -> dict[int, float]:
    """The UTC time of each row whose local time exists.

    In an hour that a clock change repeats, the row that comes first in the file gets the earlier time. Some
    meters stamp the end of an interval by the clock at its start; `nudge_s` reads them that way.
    """
    rows = [(row, one) for row, one in enumerate(stamps) if one]
    if sum(b.wall_s < a.wall_s for (_, a), (_, b) in pairwise(rows)) > len(rows) / 2:
        rows.reverse()
    seen: set[float] = set()
    placed = {}
    for row, one in rows:
        first, second = times.in_utc(
            one._replace(clock_s=(one.clock_s or 0) - nudge_s) if nudge_s else one, zone
        )
        if first < second:
            repeated = first in seen
            seen.add(first)
            first = second if repeated else first
        if first <= second:
            placed[row] = first + nudge_s + elapsed_s[row]
    return placed


def _distinct(placed: dict[int, float], values: list[float | None]) -> int:
    return len({utc for row, utc in placed.items() if values[row] is not None})


def _placed_in_zone(
    table: Table, axis: Axis, stamps: Stamps, elapsed_s: list[float], values: list[float | None], by_end: bool
) -> tuple[dict[int, float], tzinfo | None]:
    def place(zone: tzinfo | None) -> dict[int, float]:
        tries = (
            _place(stamps, elapsed_s, zone, nudge_s) for nudge_s in ((0, 1) if by_end and zone else (0,))
        )
        return max(tries, key=lambda placed: _distinct(placed, values))

    zone = times.stated_zone(table, axis.field)
    placed = place(zone)
    wanted = sum(one is not None and value is not None for one, value in zip(stamps, values, strict=True))
    doubled = sum(values[row] is not None for row in placed) - _distinct(placed, values)
    if 0 < doubled < wanted / 2:
        for name in CHANGING_ZONES:
            other = place(ZoneInfo(name))
            if _distinct(other, values) < wanted:
                continue
            if zone is not None:
                raise table.error(
                    f"the clock changes as in {name}, not as in {zone}; give the file's --timezone"
                )
            table.read_as["timezone"] = name
            table.warn(
                f"the times name no zone, and change clocks as {name} does; give --timezone to be exact"
            )
            return other, ZoneInfo(name)
    times.note_zone(table, zone, stamps)
    return placed, zone


def _selectors(table: Table, axis: Axis, placed: dict[int, float], value: Column) -> list[Column]:
    """The fewest columns that tell apart rows of the same time, if any do."""
    choices = [
        column
        for column in table.columns
        if column.index not in axis.used
        and column is not value
        and 1 < len(set(column.cells)) <= len(placed) / 2 + 1
    ]
    keys: dict[int, object] = dict(placed)
    chosen: list[Column] = []

    def split_by(column: Column) -> int:
        return len({(key, column.cells[row]) for row, key in keys.items()})

    for numeric in (False, True):
        while gains := [
            c for c in choices if c.is_numeric == numeric and split_by(c) > len(set(keys.values()))
        ]:
            column = max(gains, key=lambda c: (-len(set(c.cells)), split_by(c), -len(c.heading)))
            if numeric and (chosen or column.has_fractions):
                break
            chosen.append(column)
            keys = {row: (key, column.cells[row]) for row, key in keys.items()}
    return chosen


def _one_row_each(
    table: Table, axis: Axis, placed: dict[int, float], values: list[float | None], value: Column
) -> dict[float, int]:
    """The row for each time. Rows without a value stay, because they mark where a gap begins."""
    rows: dict[float, int] = {}
    repeats: list[int] = []
    conflicts: list[int] = []
    for row, utc in placed.items():
        other = rows.setdefault(utc, row)
        if values[other] is None:
            rows[utc] = row
        elif other != row and values[row] is not None:
            (repeats if values[row] == values[other] else conflicts).append(row)
    if len(conflicts) > MAX_CONFLICT_SHARE * len(placed):
        if selectors := _selectors(table, axis, placed, value):
            flags = " ".join(f"--where {one.heading + '=' + one.cells[0]!r}" for one in selectors)
            held = "; ".join(f"{one} holds {quoted(dict.fromkeys(one.cells), 6)}" for one in selectors)
            raise table.error(f"several series share these times ({held}); choose one, as with {flags}")
        other_line = table.lines[rows[placed[conflicts[0]]]]
        cause = f"the same time as {table.place} {other_line} in {axis.field}, with another value"
        raise table.error(f"{cause}; check --timezone, --role start=COLUMN or --where", conflicts[0])
    for reason, found in (("repeated", repeats), ("same time as another row", conflicts)):
        for row in found:
            table.skip(reason, table.lines[row])
    return rows


def _lengths_s(moments: Array) -> Array:
    """How long each value holds: up to the next one, unless that is a gap. The step may change on the way."""
    steps = np.diff(moments).tolist()
    usual, count = Counter(round(step) for step in steps).most_common(1)[0]
    if count <= len(steps) / 3 and len(steps) > 5:  # logged on change, not by the clock
        typical = median_low(steps)
        return np.minimum([*steps, typical], max(10 * typical, 3600))
    held = min(steps[:3]) if len(steps) > 5 else min(steps)
    lengths = []
    for index, step in enumerate(steps):
        if steps[index : index + 3] == [step] * 3 or round(step) == usual <= 1.5 * held:
            held = step
        lengths.append(step if step <= 1.5 * held else held)
    return np.array([*lengths, held])


def read_timeline(table: Table, axis: Axis, values: list[float | None], value: Column) -> Timeline:
    order = times.date_order(table, [one for one in (axis.field, axis.end) if one], regular=True)
    stamps = times.read_stamps(table, axis.field, order)
    elapsed_s = [0.0] * len(stamps)
    if axis.counters:
        stamps, elapsed_s = _counted_stamps(table, axis, stamps)
    by_end = _marks_ends(table, axis, stamps)
    table.read_as["stamps"] = "end" if by_end else "start"
    placed, zone = _placed_in_zone(table, axis, stamps, elapsed_s, values, by_end)
    _count_unplaced(table, axis, stamps, placed, values, value)
    by_time = _one_row_each(table, axis, placed, values, value)
    moments = np.array(sorted(by_time), dtype=float)
    rows = [by_time[utc] for utc in moments.tolist()]
    if len(rows) < (1 if axis.end else 2):
        table.finish(len(rows))
        raise table.error("one row with no end time does not say how long its value holds")
    if by_end:
        starts, ends = moments - _lengths_s(-moments[::-1])[::-1], moments
    else:
        starts, ends = moments, _ends(table, axis, moments, rows, zone, order)
    kept = [index for index, row in enumerate(rows) if values[row] is not None]
    return Timeline([rows[index] for index in kept], starts[kept], ends[kept])


def _count_unplaced(
    table: Table,
    axis: Axis,
    stamps: Stamps,
    placed: dict[int, float],
    values: list[float | None],
    value: Column,
) -> None:
    for row, line in enumerate(table.lines):
        if stamps[row] is None:
            table.skip("no time" if axis.field.is_blank(row) else "unreadable time", line)
        elif values[row] is None:
            table.skip("no value" if value.is_blank(row) else "unreadable value", line)
        elif row not in placed:
            table.skip("in the hour that clocks skip", line)
            table.warn(
                "if the file keeps one offset all year, give a --timezone such as UTC or Etc/GMT-1 (UTC+1)"
            )


def _ends(
    table: Table, axis: Axis, starts: Array, rows: list[int], zone: tzinfo | None, order: str | None
) -> Array:
    ends = starts + (_lengths_s(starts) if len(starts) > 1 else 0)
    if axis.end:
        stamps = times.read_stamps(table, axis.end, order)
        end_zone = times.stated_zone(table, axis.end) if axis.end.is_absolute else zone
        for index, (row, start) in enumerate(zip(rows, starts.tolist(), strict=True)):
            if one := stamps[row]:
                end = times.end_in_utc(one, start, end_zone, times.shares_date(axis.field, axis.end))
                # An end such as 00:59 or 00:59:59 includes its last minute or second.
                end += next((slack for slack in (1, 60) if (end - start + slack) % 300 == 0), 0)
                ends[index] = end if end > start and not axis.field.is_date_only else max(end, ends[index])
    if ends[-1] <= starts[-1]:
        raise table.error("the row does not end after it starts", rows[-1])
    return np.asarray(np.minimum(ends, np.append(starts[1:], np.inf)))
