"""The columns of a table that tell time, alone or together."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo

from drivers.clock import DAY_S
from drivers.files import words
from drivers.files.numerals import number
from drivers.files.stamps import Stamp, counted_stamp, day_number, is_stamp, needs_order, split_range, stamp
from drivers.files.table import Column, Table
from drivers.files.zones import offset_named, readings, zone_named

Side = Literal["start", "end", ""]
Stamps = list[Stamp | None]


@dataclass(eq=False)
class TimeField:
    """A moment in each row: from one column, or from a date and the time of day in another."""

    column: Column
    side: Side
    #: Written as serial dates or Unix times.
    counted: bool = False
    clock: Column | None = None

    def __str__(self) -> str:
        return f"{self.column} + {self.clock}" if self.clock else str(self.column)

    @property
    def label(self) -> Column:
        """Both headings as one."""
        return Column(self.column.index, f"{self.column.label} {self.clock.label if self.clock else ''}", [])

    def sample(self) -> list[Stamp]:
        cells = self.column.sample
        read = (_counted(cell) if self.counted else stamp(cell) or stamp(cell, "mdy") for cell in cells)
        return [one for one in read if one]

    @cached_property
    def is_date_only(self) -> bool:
        return self.clock is None and not any(one.clock_s for one in self.sample())

    @property
    def is_absolute(self) -> bool:
        """Whether the file itself ties these times to UTC."""
        return all(one.offset_s is not None for one in self.sample()) or zone_named(self.label.heading) == UTC

    def is_blank(self, row: int) -> bool:
        return self.column.is_blank(row) or bool(self.clock and self.clock.is_blank(row))


def side_of(column: Column) -> Side:
    if column.says(words.END):
        return "end"
    return "start" if column.says(words.START) else ""


def _value(cell: str) -> float | None:
    found = number(cell, "comma" if "," in cell else "point")
    return found[0] if found and not found[1] else None


def _counted(cell: str) -> Stamp | None:
    value = _value(cell)
    return stamp(cell) if value is None else counted_stamp(value)


def _clock(cell: str) -> Stamp | None:
    """A time of day: written out, as a fraction of a day, or on a spreadsheet's day zero."""
    value = _value(cell)
    if value is not None and 0 <= value <= 1:
        return Stamp(None, round(value * DAY_S))
    return stamp(cell[11:] if cell.startswith(("1899-12-3", "1900-01-0", "1970-01-01")) else cell)


def _is_clock(column: Column) -> bool:
    if column.is_numeric:
        fractions = all(0 <= (_value(cell) or 0) <= 1 for cell in column.sample)
        return fractions and column.says(words.TIME) and any(0 < (_value(c) or 0) < 1 for c in column.sample)
    return column.mostly(lambda cell: (found := _clock(cell)) and found.day is None)


def _halves(column: Column) -> list[tuple[Column, Side]]:
    """Split a column of ranges into a column of starts and one of ends. Any other column stays whole."""
    if not column.mostly(split_range):
        return [(column, side_of(column))]
    pairs = [split_range(cell) or (cell, "") for cell in column.cells]
    starts, ends = (Column(column.index, column.heading, [pair[k] for pair in pairs]) for k in (0, 1))
    return [(starts, "start"), (ends, "end")]


def _date_from_parts(table: Table) -> list[TimeField]:
    numeric = [column for column in table.columns if column.is_numeric]
    found = [
        next((c for c in numeric if c.says(part)), None) for part in (words.YEAR, words.MONTH, words.DAY)
    ]
    parts = [column for column in found if column]
    if len(set(parts)) < 3:
        return []
    cells = [
        f"{int(y) + 2000 * (len(y) < 3)}-{m}-{d}"
        if y.isdecimal() and len(y) < 5 and day_number(int(y), 1, 1)
        else y
        for y, m, d in zip(*(column.cells for column in parts), strict=True)
    ]
    return [TimeField(Column(parts[2].index, "/".join(column.heading for column in parts), cells), "")]


def time_fields(table: Table) -> list[TimeField]:
    """Every moment that the rows hold, found by what the cells look like."""
    given = {column: side for side in ("start", "end") for column in table.named(side)}
    dated: list[TimeField] = []
    clocks: list[tuple[Column, Side]] = []
    for whole in table.columns:
        for column, side in _halves(whole):
            side = "end" if given.get(column) == "end" else "start" if column in given else side
            timely = column in given or column.says(words.TIME) or column.words in ("", "column 1")
            timely = timely or (
                bool(side) and not column.says(words.REGISTER, words.ENERGY, words.IDENTIFIER)
            )
            if _is_clock(column):
                if column in given or not _is_duration(column):
                    clocks.append((column, side))
            elif column.mostly(is_stamp) and (timely or not column.is_numeric):
                dated.append(TimeField(column, side))
            elif timely and column.is_numeric and column.mostly(_counted):
                dated.append(TimeField(column, side, counted=True))
    return _joined(dated or _date_from_parts(table), clocks)


def _is_duration(column: Column) -> bool:
    return column.says(words.DURATION) and (not side_of(column) or "connect" in column.words)


def _joined(dated: list[TimeField], clocks: list[tuple[Column, Side]]) -> list[TimeField]:
    """Pair each column of times of day with the nearest column of dates.

    A start is paired with a start date and an end with an end date, or else with a date that serves both.
    """
    dates = [one for one in dated if one.is_date_only]
    joined = []
    for clock, side in clocks:
        fitting = [one for one in dates if one.side == side] or [one for one in dates if one.side != "end"]
        fitting = fitting or dates or [one for one in dated if side == "end" and one.side != "end"]
        if fitting:
            date = min(fitting, key=lambda one: abs(clock.index - one.column.index - 0.5))
            joined.append(TimeField(date.column, side or date.side, date.counted, clock))
    alone = [one for one in dated if not one.is_date_only or all(one.column is not j.column for j in joined)]
    return sorted(alone + joined, key=lambda one: (one.clock or one.column).index)


def given_field(table: Table, fields: Sequence[TimeField], role: str) -> TimeField | None:
    """The field that --role names."""
    named = table.named(role)
    if not named:
        return None
    indexes = {column.index for column in named}
    fitting = [one for one in fields if indexes <= {one.column.index, (one.clock or one.column).index}]
    if not fitting:
        raise table.error(f"--role {role}: {named[0]} does not hold dates and times")
    return max(fitting, key=lambda one: one.side == role)


def date_order(table: Table, fields: Sequence[TimeField], regular: bool) -> str | None:
    """Whether dates are day-first or month-first.

    In a `regular` series, the order in which one day follows another is also evidence.
    """
    if table.options.date_order:
        return table.options.date_order
    written = [one.column for one in fields if not one.counted]
    # One cell for each date is enough, and a date fits in ten characters.
    cells = {
        cell[:10] if cell[:1].isdecimal() else cell: cell
        for column in written
        for cell in reversed(column.cells)
    }
    both = [(stamp(cell, "dmy"), stamp(cell, "mdy"), cell) for cell in cells.values() if needs_order(cell)]
    day_first = [cell for dmy, mdy, cell in both if dmy and not mdy]
    month_first = [cell for dmy, mdy, cell in both if mdy and not dmy]
    unsure = [cell for dmy, mdy, cell in both if dmy and mdy and dmy != mdy]

    def row_of(cell: str) -> int:
        return next(column.cells.index(cell) for column in written if cell in column.cells)

    if day_first and month_first:
        cause = f"{day_first[-1]!r} is day-first but {month_first[-1]!r} is month-first; give --date-order"
        raise table.error(cause, row_of(day_first[-1]))
    if day_first or month_first or not unsure:
        return "mdy" if month_first else None
    for order, pattern in (("dmy", "dd mm yy"), ("mdy", "mm dd yy")):
        if any(pattern in column.words for column in written):
            return order
    for k, order in enumerate(("dmy", "mdy")):
        days = sorted({found.day or 0 for pair in both if isinstance(found := pair[k], Stamp)})
        if regular and len(days) > 1 and all(b - a == 1 for a, b in pairwise(days)):
            table.warn(
                f"dates were read as {order}, which makes the days consecutive; otherwise give --date-order"
            )
            return order
    cause = f"{unsure[-1]!r} may be day-first or month-first; give --date-order dmy or mdy"
    raise table.error(cause, row_of(unsure[-1]))


def read_stamps(table: Table, field: TimeField, order: str | None) -> Stamps:
    """Each row's moment as written, with the offset that the cell or a column of zones gives it."""
    read = {cell: _counted(cell) if field.counted else stamp(cell, order) for cell in set(field.column.cells)}
    dates = [read[cell] for cell in field.column.cells]
    stamps = [one if one and one.day is not None else None for one in dates]
    if field.clock:
        clocks = {cell: _clock(cell) for cell in set(field.clock.cells)}
        stamps = [
            Stamp(date.day, clock.clock_s, clock.offset_s) if date and (clock := clocks[cell]) else None
            for date, cell in zip(stamps, field.clock.cells, strict=True)
        ]
    zones = [one for one in table.columns if one.says(words.ZONE) and one.index != field.column.index]
    if not zones or field.is_absolute:
        if zones and field.sample()[0].offset_s != offset_named(next(iter(zones[0].sample), "")):
            table.warn(f"times carry their own offset from UTC, which was used instead of {zones[0]}")
        return stamps
    column = max(zones, key=lambda one: side_of(one) == field.side)
    return [one and _in_zone(one, cell) for one, cell in zip(stamps, column.cells, strict=True)]


def _in_zone(one: Stamp, name: str) -> Stamp:
    offset_s = offset_named(name) if one.offset_s is None else one.offset_s
    if offset_s is None and (zone := zone_named(name)):
        offset_s = one.wall_s - readings(one.wall_s, zone)[0]
    return one._replace(offset_s=offset_s)


def stated_zone(table: Table, field: TimeField) -> tzinfo | None:
    """The zone of times without an offset: the heading's, a title's, or the one given."""
    given = ZoneInfo(table.options.timezone) if table.options.timezone else None
    if zone := zone_named(field.label.heading):
        return zone
    for note in table.notes:
        # A title's own time stamp, such as that of the export, says nothing about the rows.
        says_zone = words.ZONE.search(words.plain(note)) or not any(
            map(is_stamp, note.replace(",", " ").split())
        )
        if says_zone and (zone := zone_named(note)) and not (given and "local" in field.label.words):
            if given and given != zone:
                table.warn(f"times were read in {zone}, as the line {note[:60]!r} says")
            return zone
    return given


def note_zone(table: Table, zone: tzinfo | None, stamps: Stamps) -> None:
    """Records the zone that was used, and warns if nothing gave one."""
    if all(one.offset_s is not None for one in stamps if one):
        table.read_as["timezone"] = "offsets in the file"
        return
    table.read_as["timezone"] = str(zone or UTC)
    if zone is None:
        table.warn("the times name no zone, so they were read as UTC; give --timezone if they are local")


def in_utc(one: Stamp, zone: tzinfo | None) -> tuple[float, float]:
    """The two readings of a stamp, which differ only while clocks change: see `zones.readings`."""
    if one.offset_s is None and zone is not None:
        return readings(one.wall_s, zone)
    utc = one.wall_s - (one.offset_s or 0)
    return utc, utc


def end_in_utc(end: Stamp, start_utc: float, zone: tzinfo | None, shares_date: bool) -> float:
    """An end time in UTC, read so that it comes after its start.

    That decides a repeated hour, and moves an end with no date of its own past midnight.
    """
    first, second = in_utc(end, zone)
    if shares_date and max(first, second) < start_utc:
        first, second = in_utc(end._replace(day=(end.day or 0) + 1), zone)
    return first if first > start_utc else max(first, second)


def shares_date(start: TimeField, end: TimeField) -> bool:
    return end.clock is not None and end.column is start.column
