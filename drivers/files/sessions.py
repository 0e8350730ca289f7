"""Recorded charging sessions."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from drivers.clock import DAY_S
from drivers.files import times
from drivers.files.layout import read_table
from drivers.files.options import TableOptions
from drivers.files.session_columns import DURATION_ROLES, SessionColumns, find_columns
from drivers.files.stamps import calendar_date, day_number, duration_s
from drivers.files.table import Column, Table
from drivers.files.text import read_bytes
from drivers.files.times import Stamps
from drivers.files.units import seconds_in, watt_unit

#: A typical session's kWh or kW is far below this, and its Wh or W far above.
KILO_THRESHOLD = 500
#: A session stamped to start and end in the same minute lasted about this long, and took at most this much.
BRIEF_STAY_S = 30
MAX_BRIEF_KWH = 5
LONG_STAY_DAYS = 7
MAX_STAY_DAYS = 366
Numbers = list[float | None]


@dataclass(frozen=True, slots=True)
class RecordedSession:
    """Times are UTC seconds, and departure is after arrival. A state of charge is a fraction."""

    id: str
    charger: str | None
    connector: str | None
    arrival: float
    departure: float
    energy_kwh: float
    stated_kwh: float | None = None
    stated_departure: float | None = None
    #: Often an RFID tag.
    driver: str | None = field(default=None, repr=False)
    max_kw: float | None = None
    start_soc: float | None = None
    end_soc: float | None = None


@dataclass(frozen=True)
class SessionTable:
    #: By arrival, with distinct ids.
    sessions: list[RecordedSession]
    skipped: Counter[str]
    warnings: list[str]
    #: The columns and zone that were used.
    read_as: dict[str, str] = field(default_factory=dict)


def read_sessions(path: Path, options: TableOptions) -> SessionTable:
    table = read_table(read_bytes(path), str(path), options)
    columns = find_columns(table)
    arrivals, departures, stated_ends = _times(table, columns)
    energies = _delivered_kwh(table, columns.energy)
    stated_kwh, max_kw = _in_kilo(table, columns.stated_energy), _in_kilo(table, columns.max_power)
    start_socs, end_socs = _fractions(table, columns.start_soc, columns.end_soc)
    sessions = []
    for row, line in enumerate(table.lines):
        arrival, departure, energy_kwh = arrivals[row], departures[row], energies[row]
        if arrival is None or departure is None or energy_kwh is None:
            table.skip(_what_is_missing(columns, row, arrival, departure), line)
        elif reason := _fault(departure - arrival, energy_kwh):
            table.skip(reason, line)
        else:
            claimed = (_text(columns.claimed, row) or "").lower() not in (
                "false",
                "0",
                "no",
                "falsch",
                "faux",
            )
            session = RecordedSession(
                id=_text(columns.id, row) or f"{path.name}:{line}",
                charger=_text(columns.charger, row),
                connector=_text(columns.connector, row),
                arrival=arrival,
                departure=departure if departure > arrival else arrival + BRIEF_STAY_S,
                energy_kwh=energy_kwh,
                stated_kwh=_above(stated_kwh[row], 0) if claimed else None,
                stated_departure=_above(stated_ends[row], arrival) if claimed else None,
                driver=_text(columns.driver, row),
                max_kw=_above(max_kw[row], 0),
                start_soc=start_socs[row],
                end_soc=end_socs[row],
            )
            sessions.append((line, session))
    kept = sorted(_distinct(table, sessions), key=lambda one: (one.arrival, one.departure, one.id))
    table.finish(len(kept))
    _warn_of_oddities(table, kept)
    return SessionTable(kept, table.skipped, table.warnings, table.read_as)


def _text(column: Column | None, row: int) -> str | None:
    return None if column is None or column.is_blank(row) else re.sub(r"^(\d+)\.0$", r"\1", column.cells[row])


def _above(value: float | None, floor: float) -> float | None:
    return value if value is not None and value > floor else None


def _what_is_missing(
    columns: SessionColumns, row: int, arrival: float | None, departure: float | None
) -> str:
    if arrival is None:
        what, blank = "start", columns.start.is_blank(row)
    elif departure is None:
        what, blank = "end", all(one.is_blank(row) for one in (columns.end or columns.duration,) if one)
    else:
        what, blank = "energy", any(one.is_blank(row) for one in columns.energy)
    return f"no {what}" if blank else f"unreadable {what}"


def _fault(stay_s: float, energy_kwh: float) -> str | None:
    if energy_kwh < 0:
        return "negative energy"
    if stay_s < 0 or (stay_s == 0 and energy_kwh > MAX_BRIEF_KWH):
        return "ends before it starts" if stay_s else "ends as it starts"
    return "lasts over a year" if stay_s > MAX_STAY_DAYS * DAY_S else None


def _times(table: Table, columns: SessionColumns) -> tuple[Numbers, Numbers, Numbers]:
    """Arrivals, departures and stated departures in UTC."""
    fields = (columns.start, columns.end, columns.stated_end)
    order = times.date_order(table, [one for one in fields if one], regular=False)
    blank: Stamps = [None] * len(table.lines)
    read = [times.read_stamps(table, one, order) if one else blank for one in fields]
    if not table.options.date_order and _days_and_months_are_swapped(table, read[0], read[1]):
        read = [_swapped(stamps) for stamps in read]
    zone = times.stated_zone(table, columns.start)
    times.note_zone(table, zone, read[0] + read[1])
    arrivals = [times.in_utc(one, zone)[0] if one else None for one in read[0]]

    def ends(end: times.TimeField | None, stamps: Stamps) -> Numbers:
        end_zone = (end and times.stated_zone(table, end)) or zone
        rolls = end is not None and times.shares_date(columns.start, end)
        pairs = zip(stamps, arrivals, strict=True)
        return [
            times.end_in_utc(one, start, end_zone, rolls) if one and start else None for one, start in pairs
        ]

    departures = ends(columns.end, read[1])
    if columns.duration:
        stays = zip(arrivals, _durations_s(table, columns.duration), strict=True)
        departures = [start + stay_s if start and stay_s is not None else None for start, stay_s in stays]
    return arrivals, departures, ends(columns.stated_end, read[2])


def _swapped(stamps: Stamps) -> Stamps:
    dates = {day: calendar_date(day) for day in {one.day for one in stamps if one} if day}
    days = {day: day_number(date.year, date.day, date.month) or day for day, date in dates.items()}
    return [one._replace(day=days[one.day]) if one and one.day else None for one in stamps]


def _days_and_months_are_swapped(table: Table, starts: Stamps, ends: Stamps) -> bool:
    """A spreadsheet in the wrong locale swaps every date that it can, so overnight stays last a month."""

    def absurd(starts: Stamps, ends: Stamps) -> list[int]:
        stays = (
            (row, b.wall_s - a.wall_s) for row, (a, b) in enumerate(zip(starts, ends, strict=True)) if a and b
        )
        return [row for row, stay_s in stays if abs(stay_s) > 20 * DAY_S]

    before = absurd(starts, ends)
    after = absurd(_swapped(starts), _swapped(ends)) if before else []
    if len(before) == len(after) == 0 or len(after) > len(before) / 10:
        return False
    first = f"{table.place} {table.lines[before[0]]}"
    evidence = f"{len(before):,} sessions, first at {first}, would end weeks from their start"
    if len(before) < 3:
        table.warn(f"day and month may be swapped in some dates: {evidence}")
        return False
    table.warn(
        f"day and month are swapped in dates up to the 12th ({evidence}), so they were swapped back;"
        " give --date-order to read them as written"
    )
    return True


def _durations_s(table: Table, column: Column) -> Numbers:
    if not column.mostly(lambda cell: duration_s(cell) is None):
        short_form_s = 1 if "mm ss" in column.words and "h mm" not in column.words else 60
        return [duration_s(cell, short_form_s) for cell in column.cells]
    given = (seconds for role, seconds in DURATION_ROLES.items() if column in table.named(role))
    # A spreadsheet that loses the format of hh:mm leaves fractions of a day.
    unit_s = next(given, None) or (DAY_S if "h mm" in column.words else seconds_in(column.label))
    if unit_s is None:
        raise table.error(
            f"{column} names no unit; give --role hours=COLUMN, minutes=COLUMN or seconds=COLUMN"
        )
    return [one[0] * unit_s if one else None for one in table.numbers(column)]


def _scale(table: Table, column: Column, values: Numbers, unit: str | None) -> float:
    """To kWh or kW, by the unit given or the heading's; without either, by the size of the values."""
    stated = watt_unit(column.label if unit is None else unit)
    if unit is not None and (stated is None or stated.kind != "energy"):
        raise table.error(f"--unit {unit!r} is not a unit such as kWh or Wh")
    typical = median([value for value in values if value] or [0])
    if stated:
        if typical and not KILO_THRESHOLD / 5000 < typical * stated.scale < KILO_THRESHOLD:
            table.warn(f"values near {typical:g} in {column} are unlikely; check --unit and --decimal")
        return stated.scale
    scale = 1e-3 if typical > KILO_THRESHOLD else 1.0
    if typical:
        taken = "kWh or kW" if scale == 1 else "Wh or W"
        table.warn(f"{column} names no unit, so it was taken as {taken} by its size")
    return scale


def _in_kilo(table: Table, column: Column | None, unit: str | None = None) -> Numbers:
    if column is None:
        return [None] * len(table.lines)
    numbers = table.numbers(column)
    beside = {text: None if unit else watt_unit(text) for text in {one[1] for one in numbers if one}}
    scale = _scale(table, column, [one[0] for one in numbers if one and not beside[one[1]]], unit)
    return [one[0] * (own.scale if (own := beside[one[1]]) else scale) if one else None for one in numbers]


def _delivered_kwh(table: Table, columns: tuple[Column, ...]) -> Numbers:
    if len(columns) == 1:
        return _in_kilo(table, columns[0], table.options.unit)
    pairs = list(zip(table.numbers(columns[0]), table.numbers(columns[1]), strict=True))
    amounts = [last[0] - first[0] if first and last else None for first, last in pairs]
    beside = next((last[1] for _, last in pairs if last and watt_unit(last[1])), None)
    scale = _scale(table, columns[1], amounts, table.options.unit or beside)
    return [None if amount is None else amount * scale for amount in amounts]


def _fractions(table: Table, *columns: Column | None) -> list[Numbers]:
    read = [table.numbers(column) if column else [None] * len(table.lines) for column in columns]
    full = 100 if any(one and (one[0] > 1 or one[1] == "%") for numbers in read for one in numbers) else 1
    return [[one[0] / full if one and 0 <= one[0] <= full else None for one in numbers] for numbers in read]


def _distinct(table: Table, sessions: list[tuple[int, RecordedSession]]) -> list[RecordedSession]:
    """Drops rows that overlapping exports repeat, and numbers different sessions that share an id."""
    seen: set[RecordedSession] = set()
    uses: Counter[str] = Counter()
    kept = []
    for line, session in sessions:
        # Without ids, twins on one charger are one session; with no charger either, they may be two cars.
        key = replace(session, id="") if "id" not in table.read_as and session.charger else session
        if key in seen:
            table.skip("repeated", line)
            continue
        seen.add(key)
        uses[session.id] += 1
        kept.append(
            session if uses[session.id] == 1 else replace(session, id=f"{session.id}#{uses[session.id]}")
        )
    if len(uses) < len(kept):
        table.warn(
            f"sessions that share an id with another, now marked #2 and so on: {len(kept) - len(uses):,}"
        )
    return kept


def _warn_of_oddities(table: Table, sessions: list[RecordedSession]) -> None:
    oddities = {
        "with no energy": sum(one.energy_kwh == 0 for one in sessions),
        f"longer than {LONG_STAY_DAYS} days": sum(
            one.departure - one.arrival > LONG_STAY_DAYS * DAY_S for one in sessions
        ),
    }
    table.warnings.extend(f"sessions {what}, kept: {count:,}" for what, count in oddities.items() if count)
