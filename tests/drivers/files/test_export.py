import csv
import io
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from openpyxl import load_workbook

from drivers.files.export import Sheet, csv_text

FORMULAS = ["=1+1", "+1", "-1+2", "@SUM(A1)", " =1", "\t=1", "\r=1"]
PLAIN = ["#N/A", "<b>x</b>", 'a,"b";=1', "Zoë\nnext"]
NOON = datetime(2026, 6, 10, 12, 0, 0, 5, tzinfo=ZoneInfo("Europe/Berlin"))


def test_csv_disarms_formulas_and_nothing_else():
    (row,) = csv.reader(io.StringIO(csv_text([[*FORMULAS, *PLAIN, -1.5, None, NOON]]), newline=""))
    assert row == [*("'" + one for one in FORMULAS), *PLAIN, "-1.5", "", "2026-06-10T12:00:00+02:00"]


@pytest.mark.parametrize("text", [*FORMULAS[:5], *PLAIN, "bell\a\ud800"])
def test_xlsx_keeps_text_as_text(text):
    sheet = Sheet("Sessions", ["text", "energy_kwh", "started"])
    sheet.extend([[text, -1.5, NOON]])
    with sheet.finish() as file:
        _, row = load_workbook(file).active.rows
    assert [cell.data_type for cell in row] == ["s", "n", "d"]
    assert [cell.value for cell in row] == [
        text.replace("\a\ud800", "\ufffd\ufffd"),
        -1.5,
        NOON.replace(tzinfo=None, microsecond=0),
    ]
