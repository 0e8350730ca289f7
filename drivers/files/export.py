"""Writes tables as CSV and xlsx, such that untrusted text is never run as a formula."""

import csv
import io
import re
import tempfile
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import IO

Cell = str | float | int | datetime | None
Row = Sequence[Cell]
#: Tells Excel that a CSV file is UTF-8.
BYTE_ORDER_MARK = "\ufeff"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return "'" * bool(_FORMULA.match(text)) + _NOT_XML.sub("\ufffd", text)


def _for_csv(cell: Cell) -> Cell:
    if isinstance(cell, datetime):
        return cell.isoformat(timespec="seconds")
    return inert(cell) if isinstance(cell, str) else cell


def csv_text(rows: Iterable[Row]) -> str:
    """Rows as CSV. All text is quoted, since some spreadsheets would split it at a semicolon."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([_for_csv(cell) for cell in row] for row in rows)
    return text.getvalue()


class Sheet:
    """A workbook of one sheet, which grows on disk and not in memory. Every method may block."""

    def __init__(self, title: str, header: Sequence[str]) -> None:
        from openpyxl import Workbook
        from openpyxl.utils import get_column_letter

        self._book = Workbook(write_only=True)
        self._sheet = self._book.create_sheet(title)
        self._sheet.freeze_panes = "A2"
        for column in range(len(header)):
            self._sheet.column_dimensions[get_column_letter(column + 1)].width = 20
        self.extend([header])

    def extend(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self._sheet.append([self._cell(value) for value in row])

    def finish(self) -> IO[bytes]:
        """Return the workbook as a temporary file, positioned at its start. The caller closes it."""
        file = tempfile.TemporaryFile()  # noqa: SIM115
        self._book.save(file)
        file.seek(0)
        return file

    def _cell(self, value: Cell) -> object:
        from openpyxl.cell import WriteOnlyCell

        if isinstance(value, datetime):
            return value.replace(tzinfo=None, microsecond=0)  # the format knows no time zones
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(self._sheet, _NOT_XML.sub("\ufffd", value))
        cell.data_type = "s"  # or "=..." would be a formula, and "#N/A" an error
        return cell
