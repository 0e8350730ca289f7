"""Which column of a table of charging sessions holds what."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from drivers.files import times, words
from drivers.files.stamps import duration_s
from drivers.files.table import Column, Table
from drivers.files.times import TimeField, side_of
from drivers.files.units import seconds_in, watt_unit

DURATION_ROLES = {"duration": None, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
ROLES = (
    "start",
    "end",
    *DURATION_ROLES,
    "id",
    "charger",
    "connector",
    "driver",
    "stated_energy",
    "stated_end",
)


@dataclass(frozen=True)
class SessionColumns:
    start: TimeField
    #: Exactly one of `end` and `duration` is set.
    end: TimeField | None
    duration: Column | None
    #: The delivered energy, or a meter's readings at the start and at the end.
    energy: tuple[Column, ...]
    stated_energy: Column | None
    stated_end: TimeField | None
    #: False in rows whose stated values only repeat the outcome.
    claimed: Column | None
    id: Column | None
    charger: Column | None
    connector: Column | None
    driver: Column | None
    max_power: Column | None
    start_soc: Column | None
    end_soc: Column | None


def find_columns(table: Table) -> SessionColumns:
    table.check_roles(ROLES)
    fields = times.time_fields(table)
    timed = {column.index for one in fields for column in (one.column, one.clock) if column}
    rest = [column for column in table.columns if column.index not in timed and column.sample]

    def pick(
        role: str, test: Callable[[Column], object], rank: Callable[[Column], Any] = lambda _: 0
    ) -> Column | None:
        column = next(iter(table.named(role)), None) or max(filter(test, rest), key=rank, default=None)
        if column in rest:
            rest.remove(column)
        return column

    given = [column for role in DURATION_ROLES for column in table.named(role)]
    duration = given[0] if given else pick("duration", _is_duration, _stay_rank)
    start, end, stated_end = _moments(table, fields, duration is not None)
    found = SessionColumns(
        start=start,
        end=None if given else end,
        duration=duration if given or end is None else None,
        energy=_energy(table, rest),
        stated_energy=pick("stated_energy", lambda c: _is_energy(c) and c.says(words.STATED)),
        stated_end=stated_end,
        claimed=pick("claimed", lambda c: c.says(words.CLAIMED)),
        max_power=pick("max_power", _is_peak_power),
        start_soc=pick("start_soc", lambda c: c.says(words.SOC) and side_of(c) == "start"),
        end_soc=pick("end_soc", lambda c: c.says(words.SOC) and side_of(c) == "end"),
        driver=pick("driver", lambda c: _names(c, words.DRIVER), lambda c: c.says(words.IDENTIFIER)),
        connector=pick("connector", lambda c: _names(c, words.CONNECTOR), lambda c: c.says(words.IDENTIFIER)),
        charger=pick("charger", lambda c: _names(c, words.CHARGER), _charger_rank),
        id=pick("id", _is_session_id, lambda c: 2 * c.says(words.SESSION) + c.says(words.IDENTIFIER)),
    )
    for role, one in vars(found).items():
        if one:
            table.read_as[role] = " to ".join(map(str, one)) if isinstance(one, tuple) else str(one)
    return found


def _stay_rank(column: Column) -> float:
    """Rank a column as the length of the stay. Time plugged in ranks above time spent charging."""
    return column.says(words.PLUGGED) - column.says(words.CHARGING) - ("idle" in column.words)


def _is_duration(column: Column) -> bool:
    if column.says(words.STATED, words.PRICE, words.CURRENCY) or watt_unit(column.label):
        return False
    timely = column.says(words.DURATION) or (column.says(words.TIME) and seconds_in(column.label))
    return bool(timely) and (column.is_numeric or column.mostly(lambda cell: duration_s(cell) is not None))


def _moments(
    table: Table, fields: list[TimeField], has_duration: bool
) -> tuple[TimeField, TimeField | None, TimeField | None]:
    """The arrival, the departure, and the departure that the driver stated."""

    def rank(one: TimeField) -> tuple[float, ...]:
        filled = sum(map(bool, one.column.cells)) > len(table.lines) / 2
        return filled, not one.label.says(words.BOOKKEEPING), _stay_rank(one.label), one.is_absolute

    timed = [one for one in fields if not one.is_date_only or len(table.lines) == 1]
    stated = [one for one in timed if one.label.says(words.STATED)]
    by_side = {
        side: [one for one in timed if one.side == side and one not in stated]
        for side in ("start", "end", "")
    }
    start = times.given_field(table, fields, "start") or max(by_side["start"], key=rank, default=None)
    start = start or next(iter(by_side[""]), None)
    if start is None:
        raise table.lacks("start dates with times of day", "--role start=COLUMN")
    ends = [one for one in by_side["end"] if one is not start]
    end = times.given_field(table, fields, "end") or max(ends, key=rank, default=None)
    if end is None and not has_duration:
        others = [one for one in by_side[""] if one is not start]
        if len(others) != 1:
            raise table.lacks("end times or durations", "--role end=COLUMN or --role duration=COLUMN")
        end = others[0]
        table.warn(f"sessions were taken to run from {start} to {end}; otherwise give --role end=COLUMN")
    stated_ends = (one for one in stated if one.side != "start" and one is not end)
    return start, end, times.given_field(table, fields, "stated_end") or next(stated_ends, None)


def _unit_kind(column: Column) -> str | None:
    unit = watt_unit(f"{column.label} {column.sample[0]}")
    return unit.kind if unit else None


def _is_energy(column: Column) -> bool:
    named = _unit_kind(column) == "energy" or column.says(words.ENERGY)
    return column.is_numeric and named and not column.says(words.NOT_ENERGY)


def _is_peak_power(column: Column) -> bool:
    named = _unit_kind(column) == "power" or column.says(words.POWER)
    return column.is_numeric and named and column.says(words.PEAK) and "req" not in column.words


def _energy(table: Table, rest: list[Column]) -> tuple[Column, ...]:
    def rank(column: Column) -> float:
        return (
            2 * (_unit_kind(column) == "energy")
            + column.says(words.DELIVERED)
            + ("kwh" in column.words) / 2
            - 3 * column.says(words.REGISTER)
        )

    amounts = [one for one in rest if _is_energy(one) and not one.says(words.STATED) and not side_of(one)]
    if column := table.best(amounts, rank, "energy"):
        return (column,)
    registers = [one for one in rest if one.is_numeric and (one.says(words.REGISTER) or _is_energy(one))]
    readings = [one for side in ("start", "end") for one in registers if side_of(one) == side]
    if [side_of(one) for one in readings] != ["start", "end"]:
        raise table.lacks("delivered energy", "--column")
    return tuple(readings)


def _names(column: Column, what: words.Meaning) -> bool:
    """Whether the column identifies a `what`, rather than describing or measuring it."""
    measures = column.has_fractions and not (column.says(words.IDENTIFIER) or what.fullmatch(column.words))
    return column.says(what) and not (
        measures or column.says(words.DESCRIPTION, words.ENERGY, words.DURATION)
    )


def _charger_rank(column: Column) -> tuple[float, ...]:
    """Rank a column as the charger's id. More distinct values win, so chargers' ids beat a site's name."""
    filled = [cell for cell in column.cells if cell]
    return len(filled) > 0.9 * len(column.cells), len(set(filled)), column.says(words.IDENTIFIER)


def _is_session_id(column: Column) -> bool:
    filled = [cell for cell in column.cells if cell]
    distinct = len(set(filled)) > len(filled) / 2 or column.says(words.IDENTIFIER)
    named = _names(column, words.SESSION) and not column.says(words.COST, words.PRICE, words.CURRENCY)
    return distinct and (named or column.says(words.ROW_ID))
