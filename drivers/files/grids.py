"""Bytes to a grid of text cells, from CSV, xlsx or JSON, packed or not."""

import csv
import io
import json
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from drivers.errors import InputError
from drivers.files.config import parse_json
from drivers.files.numerals import Exact, is_number
from drivers.files.options import TableOptions
from drivers.files.stamps import is_stamp
from drivers.files.text import MAX_BYTES, check_size, decode, guesses_code_page, gunzip

MAX_ROWS = 1_100_000
MAX_COLUMNS = 2000
MAX_CELLS = 8_000_000
_SEPARATORS = ",;\t|"
_PADDING = " \t\n\xa0\u202f\u200b\ufeff"


@dataclass
class Grid:
    rows: list[list[str]]
    #: Where each row is in the file, for messages.
    lines: list[int]
    place: str = "line"
    separator: str = ""
    #: Text outside the rows, which may name a unit or a zone.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: The last line has no line end, so it may be cut short.
    unfinished: bool = False
    #: How many were read, empty ones included.
    cells: int = 0


def read_grid(data: bytes, name: str, options: TableOptions) -> Grid:
    data = gunzip(data, name)
    if data.startswith(b"PK\x03\x04"):
        member = _only_member(data, name)
        if member is None:
            return _workbook(data, name, options.sheet)
        data = member
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: an old or password-protected Excel file; save it as xlsx or CSV")
    text = decode(data, name, options.encoding)
    if re.match(r"\s*<(\?xml|!doctype|html)", text, re.IGNORECASE):
        raise InputError(f"{name}: a web page or XML, not a table")
    _check_shape(name, text.count("\n"), cells=max(map(text.count, _SEPARATORS)))
    grid = _json(text, name) if re.match(r'\s*(\{\s*["}]|\[\s*[\[\]{])', text) else _csv(text, name)
    if not options.encoding and guesses_code_page(data):
        grid.warnings.append("not UTF-8, so read as Windows-1252; if names look wrong, give --encoding")
    return grid


def _check_shape(name: str, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    limits = ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (cells, MAX_CELLS, "cells"))
    for count, limit, what in limits:
        if count > limit:
            raise InputError(f"{name}: more than the limit of {limit:,} {what}")


def _clean(cell: str) -> str:
    cell = cell.strip(_PADDING)
    # Spreadsheets keep a value as text with ="..." or a leading apostrophe.
    if cell[:1] in ("=", "'"):
        return cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell.strip("'")
    return cell


def _separator(text: str) -> str:
    """Guess the separator: the one that puts the most text into cells that are numbers or times."""
    lines = [line[:2000] for line in text[:200_000].split("\n") if line.strip()]
    sample = lines[:15] + lines[15:300:15]

    def score(separator: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample]
        cells = [_clean(cell) for row in rows if len(row) > 1 for cell in row[:40]]
        return sum(len(cell) for cell in cells if is_number(cell) or is_stamp(cell)), len(cells)

    return max((one for one in _SEPARATORS if one in text), key=score, default=",")


def _csv(text: str, name: str, unwrap: bool = True) -> Grid:
    declared = re.match(r'"?sep=([,;\t|])"?[,;\t]*(?=\n)', text)
    text = text[declared.end() :] if declared else text
    grid = Grid([], [], separator=declared[1] if declared else _separator(text), unfinished=text[-1:] != "\n")
    reader = csv.reader(io.StringIO(text), delimiter=grid.separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            _check_shape(name, columns=len(row))
            if reader.line_num > line and _swallows_rows(row, grid):
                raise InputError(f"{name}: line {line}: a quote opens here and does not close")
            grid.rows.append([_clean(cell) for cell in row])
            grid.lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}: line {line}: a cell is too long, or a quote does not close") from None
    return _unwrapped(grid, name) if unwrap else grid


def _swallows_rows(row: list[str], grid: Grid) -> bool:
    """Whether a cell of several lines holds what look like further rows."""
    width = max(len(grid.rows[-1]) if grid.rows else 0, len(row), 2)
    inner = [line.split(grid.separator) for cell in row for line in cell.split("\n")[1:]]
    return any(len(cells) >= width and any(map(is_stamp, cells[:40])) for cells in inner)


def _unwrapped(grid: Grid, name: str) -> Grid:
    """Split rows that have only one cell.

    A spreadsheet that opened a CSV file with the wrong separator keeps each line in one cell.
    """
    if any(any(row[1:]) for row in grid.rows):
        return grid
    return _csv("".join(f"{row[0] if row else ''}\n" for row in grid.rows), name, unwrap=False)


def _only_member(data: bytes, name: str) -> bytes | None:
    """The one file in a zip archive, or None for a workbook. zipfile never unpacks past a declared size."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [
                one for one in archive.infolist() if not one.is_dir() and "__MACOSX" not in one.filename
            ]
            check_size(sum(one.file_size for one in members), f"{name}, unpacked", MAX_BYTES)
            if any(one.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for one in members):
                raise InputError(f"{name}: packed with an unusual method; unpack it first")
            if "[Content_Types].xml" in archive.namelist():
                if any(b"<!ENTITY" in archive.read(one).replace(b"\0", b"") for one in members):
                    raise InputError(f"{name}: the workbook defines XML entities, which no spreadsheet does")
                return None
            if len(members) != 1:
                raise InputError(f"{name}: an archive of {len(members)} files; give one CSV or xlsx file")
            return archive.read(members[0])
    except InputError:
        raise
    except Exception:  # zipfile raises many kinds on damaged input
        raise InputError(f"{name}: the zip or xlsx file is damaged, cut short or encrypted") from None


def _cell(value: object) -> str:
    if isinstance(value, str):
        return _clean(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not abs(value) < math.inf or abs(value) > 1e30:
            return ""
        return Exact(int(value) if value == int(value) else value)
    if isinstance(value, datetime):
        # Spreadsheets store times as fractions of a day, which fall just short of the second.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None or isinstance(value, list | dict) else str(value)


def _collect(rows: Iterable[Iterable[object]], name: str, place: str, first: int = 1) -> Grid:
    grid = Grid([], [], place)
    for number, values in enumerate(rows, first):
        row = [_cell(value) for value in values]
        grid.cells += len(row)
        while row and not row[-1]:
            row.pop()
        _check_shape(name, number, len(row), grid.cells)
        grid.rows.append(row)
        grid.lines.append(number)
    return grid


def _workbook(data: bytes, name: str, wanted: str | None) -> Grid:
    import openpyxl

    grids: dict[str, Grid] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible"):
                    sheet.reset_dimensions()  # exporters often declare them wrongly
                    grids[sheet.title] = _collect(sheet.iter_rows(values_only=True), name, "row")
                    read = grids.values()
                    _check_shape(name, sum(len(one.rows) for one in read), 0, sum(one.cells for one in read))
    except InputError:
        raise
    except Exception:  # openpyxl raises many kinds on damaged input
        raise InputError(f"{name}: not a workbook that can be read; save it again as xlsx or CSV") from None
    if not grids:
        raise InputError(f"{name}: no sheet {wanted or ''!r}; give --sheet, one of {book.sheetnames}")

    def dated_rows(title: str) -> tuple[int, int]:
        rows = grids[title].rows
        return any(is_stamp(cell) for row in rows[:60] for cell in row[:40]), sum(map(any, rows))

    title = max(grids, key=dated_rows)
    grid = _unwrapped(grids[title], name)
    if others := [other for other in grids if other != title and dated_rows(other)[0]]:
        grid.warnings.append(f"read the sheet {title!r}, not {others}; choose with --sheet")
    return grid


def _json(text: str, name: str) -> Grid:
    if re.match(r"\s*\{.*\}[ \t]*\n\s*\{", text):  # an object on each line
        text = "[" + ",\n".join(line for line in text.split("\n") if line.strip()) + "]"
    notes: list[str] = []
    found = list(_record_lists(parse_json(text, name), notes))
    if not found:
        raise InputError(f"{name}: the JSON holds no list of times and values")
    path, longest = max(found, key=lambda one: len(one[1]))
    # Lists of one shape beside each other, such as "today" and "tomorrow", are one table.
    alike = [one for where, one in found if where[:-1] == path[:-1] and one[0].keys() == longest[0].keys()]
    records = [record for one in alike for record in one]
    keys = list(dict.fromkeys(key for record in records for key in record))
    _check_shape(name, len(records), len(keys), len(records) * len(keys))
    grid = _collect([keys, *([record.get(key) for key in keys] for record in records)], name, "entry", 0)
    grid.notes = notes
    if len(found) > len(alike):
        grid.warnings.append(f"the JSON holds several tables; read the longest, {'.'.join(path)!r}")
    return grid


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _record_lists(
    node: Any, notes: list[str], path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], list[dict[str, Any]]]]:
    """Every table in a document: lists of objects or pairs, parallel lists, maps from time to value."""
    label = path[-1] if path else "value"
    if isinstance(node, list) and node:
        if len(node) == 1 and (inner := list(_record_lists(node[0], notes, path))):
            yield from inner
        elif all(isinstance(one, dict) for one in node):
            yield path, [_flat(one) for one in node]
        elif all(isinstance(one, list) and len(one) == 2 for one in node):
            yield path, [{"time": time, label: value} for time, value in node]
    elif isinstance(node, dict) and node:
        if all(map(is_stamp, node)):
            yield path, [_flat({"time": time, label: value}) for time, value in node.items()]
            return
        lists = {
            k: v for k, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)
        }
        if len(lists) > 1 and len(set(map(len, lists.values()))) == 1:
            yield path, [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        for key, value in node.items():
            if isinstance(value, str):
                notes.append(f"{key}: {json.dumps(value[:100], ensure_ascii=False)}")
            yield from _record_lists(value, notes, (*path, key))
