"""Finds the table in a grid: its headings and rows, apart from titles, legends and totals."""

import re
from collections.abc import Sequence

from drivers.errors import InputError
from drivers.files import words
from drivers.files.grids import MAX_CELLS, MAX_ROWS, Grid, read_grid
from drivers.files.numerals import is_missing, is_number
from drivers.files.options import TableOptions
from drivers.files.stamps import is_stamp
from drivers.files.table import Column, Table
from drivers.files.units import is_unit

MAX_TITLE_ROWS = 200
_TIME_OF_DAY = re.compile(
    r"(?i)(?:(?:h|he|hr|hour|stunde|hora|p|v|value|wert)[ _]?)?(\d{1,3})|\d\d?:\d\d.{0,12}"
)


def read_table(data: bytes, name: str, options: TableOptions) -> Table:
    grid = read_grid(data, name, options)
    first = _first_data_row(grid.rows, name)
    headings, top = _headings(grid.rows, first)
    bottom = _end_of_data(grid.rows, first)
    outside = grid.rows[:top] + grid.rows[bottom : bottom + MAX_TITLE_ROWS]
    notes = grid.notes + [", ".join(filter(None, row)) for row in outside if any(row)]
    table = Table(name, options, grid.place, grid.separator, notes, grid.warnings)
    rows = _body(grid, range(first, bottom), grid.rows[top:first], len(headings), table)
    if len(rows) * len(headings) > MAX_CELLS:
        raise table.error(f"more than the limit of {MAX_CELLS:,} cells")
    for index, heading in enumerate(headings):
        cells = [row[index] if index < len(row) else "" for row in rows]
        table.columns.append(Column(index, heading or f"column {index + 1}", cells, _legend(heading, notes)))
    table.select_rows()
    _unfold_days(table)
    return table


def _times_of_day(headings: Sequence[str]) -> list[int]:
    """Where a table with one row a day has its hours or quarter-hours."""
    found = [(index, _TIME_OF_DAY.fullmatch(text)) for index, text in enumerate(headings)]
    slots = {index: match[1] or match[0] for index, match in found if match}
    numbers = [int(label) for label in slots.values() if label.isdecimal()]
    in_order = not numbers or numbers == list(range(numbers[0], numbers[0] + len(slots)))
    return list(slots) if len(slots) >= 24 and in_order else []


def _has_values(row: list[str]) -> bool:
    if not row or row[0].startswith("#") or (_times_of_day(row) and not any(map(is_stamp, row[:1]))):
        return False
    return any(is_number(cell) or is_stamp(cell) for cell in row[:60])


def _filled(row: list[str]) -> int:
    return sum(not is_missing(cell) for cell in row)


def _first_data_row(rows: list[list[str]], name: str) -> int:
    """Where the data begins: the first row of the run of rows that holds the most values.

    The first row with any value will not do, because titles hold values too, such as a meter's number.
    """
    runs: dict[int, int] = {}
    start, heading, width = None, None, 2
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if _has_values(row):
            if start is None and (_filled(row) > 1 or (heading and is_stamp(row[0]))):
                start = index
            if start is not None:
                runs[start] = runs.get(start, 0) + _filled(row) * (1 + 4 * any(map(is_stamp, row[:60])))
                width = _filled(row)
        elif _filled(row) >= max(2, width * (start is not None)) and row != heading:
            start, heading = None, row
    if not runs:
        cause = (
            "no rows with times and values in separate columns"
            if any(map(any, rows))
            else "no rows: it is empty"
        )
        raise InputError(f"{name}: {cause}")
    return max(runs, key=runs.__getitem__)


def _headings(rows: list[list[str]], first: int) -> tuple[list[str], int]:
    """The headings, with any row of units below them joined on, and the row where they begin."""
    block: list[int] = []
    for index in range(first - 1, -1, -1):
        if _has_values(rows[index]):
            break
        if any(rows[index]):
            block.append(index)
    named = [index for index in block if _filled(rows[index]) > 1 and not all(map(is_unit, rows[index]))]
    named = named or [index for index in block if any(rows[index][1:])]
    if not named:
        return [""] * max(map(len, rows[first : first + 50])), first
    width = len(rows[first])
    top = max(named, key=lambda index: min(_filled(list(set(rows[index]))), width))
    parts = [row for row in rows[top:first] if any(row[1:]) and row[0][:1] != "#"] or [rows[top]]
    parts = parts if parts[0] is rows[top] else [rows[top], *parts]
    headings = [
        " ".join(" ".join(row[i] for row in parts if i < len(row)).split()) for i in range(len(rows[top]))
    ]
    return [heading.lstrip("# ") or heading for heading in headings], top


def _is_summary(row: list[str]) -> bool:
    label = next(filter(None, row), "")
    return (
        label[:1].isalpha() and bool(words.SUMMARY.match(words.plain(label))) and not any(map(is_stamp, row))
    )


def _end_of_data(rows: list[list[str]], first: int) -> int:
    """Where the data ends and the footers begin.

    A footer has no time in the column where data rows do, and is not shaped like a data row with a bad time.
    """
    model = rows[first]
    key = next((index for index, cell in enumerate(model) if is_stamp(cell)), None)
    end = len(rows)
    while end > first + 1:
        row = rows[end - 1]
        if key is None:
            is_row = _has_values(row) and _filled(row) > 1 and is_number(row[0]) == is_number(model[0])
        else:
            cell = row[key] if key < len(row) else ""
            shaped = _has_values(row) and _filled(row) >= max(3, _filled(model) - 1) and any(rows[end - 2])
            is_row = is_stamp(cell) or shaped or (cell[:1].isdecimal() and _filled(row) > 1)
        if is_row and not _is_summary(row):
            break
        end -= 1
    return end


def _body(
    grid: Grid, span: range, heading_rows: list[list[str]], width: int, table: Table
) -> list[list[str]]:
    rows: list[list[str]] = []
    overlong = []
    for index in span:
        row = grid.rows[index]
        if (
            not any(row)
            or row in heading_rows
            or (row[0][:1] == "#" and not any(row[1:]))
            or _is_summary(row)
        ):
            continue
        if any(row[width:]):
            overlong.append(grid.lines[index])
        elif grid.unfinished and index == len(grid.rows) - 1 and rows and len(row) < len(rows[-1]):
            table.skip("cut short", grid.lines[index])
        else:
            rows.append(row)
            table.lines.append(grid.lines[index])
    if len(overlong) > len(span) / 20:
        cause = "more cells than headings; a cell that holds the separator, as 1,5 may, needs quotes"
        raise table.error(f"{grid.place} {overlong[0]}: {cause}")
    for line in overlong:
        table.skip("more cells than headings", line)
    return rows


def _legend(heading: str, notes: list[str]) -> str:
    """What a line such as `P: PV system power (W)` or `time in UTC, P in kW` says about a column."""
    if not any(heading and heading in note for note in notes):
        return ""
    pattern = re.compile(rf"^{re.escape(heading)} ?[:=](.*)|(?<!\w){re.escape(heading)} in ([^,;]+)")
    return next((found[1] or found[2] or "" for note in notes if (found := pattern.search(note))), "")


def _unfold_days(table: Table) -> None:
    """Turns one row a day, with a column for each time of day, into one row for each interval."""
    slots = [table.columns[index] for index in _times_of_day([column.heading for column in table.columns])]
    if not slots:
        return
    kept = [column for column in table.columns if column not in slots]
    kept = [column for column in kept if not words.SUMMARY.match(column.words)]
    if len(table.lines) * len(slots) > min(MAX_ROWS, MAX_CELLS / (len(kept) + 2)):
        raise table.error(f"more than the limit of {MAX_ROWS:,} intervals")
    labels = [slot.heading if ":" in slot.heading else re.sub(r"\D", "", slot.heading) for slot in slots]
    if re.fullmatch(r"0?0:00(:00)?", labels[-1]):
        labels[-1] = "24:00"
    # Days have spare columns for the hour that a clock change adds.
    cells = [(row, k) for row in range(len(table.lines)) for k, slot in enumerate(slots) if slot.cells[row]]
    made = [(column.heading, [column.cells[row] for row, _ in cells]) for column in kept]
    made.append(("time" if ":" in labels[0] else "period", [labels[k] for _, k in cells]))
    made.append(("value", [slots[k].cells[row] for row, k in cells]))
    table.columns = [Column(index, heading, values) for index, (heading, values) in enumerate(made)]
    table.lines = [table.lines[row] for row, _ in cells]
