import csv
import sqlite3
from contextlib import closing

import pytest

from coordinator.stations import settlement
from coordinator.stations.settlement import FILE_NAME, Settlement
from drivers.errors import InputError
from drivers.mqtt.coordination import Award, Schedule
from tests.support import stationd

MIDNIGHT = 1_780_264_800.0  # 1 June 2026 in Berlin
FEEDER = """
[feeder]
network = "ieee33"
timezone = "Europe/Berlin"
data_dir = "."
[[stations]]
id = "A"
bus = 2
import_limit_kw = 100
"""


def award(start, import_kw, price):
    edges = [start, MIDNIGHT + 1800, MIDNIGHT + 3600]
    slots = {"import_kw": import_kw, "price_per_kwh": price, "max_import_kw": 99, "max_export_kw": 0}
    return Award(
        serial=1, expires=edges[1], edges=edges, **{key: [value] * 2 for key, value in slots.items()}
    )


def test_the_export_weighs_awards_by_the_time_that_each_held(tmp_path):
    books, name = Settlement(tmp_path, cap_per_kwh=0.5), "=SUM(A1),x"
    books.plan({name: Schedule(edges=[MIDNIGHT, MIDNIGHT + 900], import_kw=[8], price_per_kwh=[0.1])})
    books.agree({name: award(MIDNIGHT, 40, 0.2)}, MIDNIGHT)
    books.agree({name: award(MIDNIGHT + 300, 4, 200)}, MIDNIGHT + 300)
    books.agree({name: award(MIDNIGHT + 600, 16, -0.1)}, MIDNIGHT + 600)
    books.meter({name: {MIDNIGHT - 900: 1.0, MIDNIGHT: 6.0, MIDNIGHT + 1800: 2.0, MIDNIGHT + 86400: 1.0}})
    books.meter({name: {MIDNIGHT: 0.0}})
    (tmp_path / "feeder.toml").write_text(FEEDER)
    printed = stationd("settlement", tmp_path / "feeder.toml", "--start", "2026-06-01", "--days", 1)
    first, unmetered, unagreed = csv.DictReader(printed.stdout.splitlines())
    assert first == {
        "station": "'=SUM(A1),x",
        "start": "2026-06-01T00:00:00+02:00",
        "end": "2026-06-01T00:15:00+02:00",
        "day_ahead_kwh": "2.000000",
        "day_ahead_price_per_kwh": "0.100000",
        "agreed_kwh": "5.000000",
        "metered_kwh": "6.000000",
        "price_per_kwh": "0.200000",
        "cost": "1.200000",
    }
    assert (unmetered["agreed_kwh"], unmetered["cost"]) == ("4.000000", "")
    assert (unagreed["metered_kwh"], unagreed["cost"]) == ("2.000000", "")


def test_only_the_newest_quarters_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(settlement, "MOST_QUARTERS", 3)
    books = Settlement(tmp_path)
    books.meter({"A": {900.0 * index: 1.0 for index in range(10)}, "B": {0.0: 1.0}})
    books.plan({})
    assert [row[:2] for row in books.rows()] == [("A", 6300), ("A", 7200), ("A", 8100), ("B", 0)]


def test_a_newer_or_damaged_file_is_refused_by_name(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="from a newer stationd"):
        Settlement(tmp_path)
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match=f"{FILE_NAME}: cannot be opened"):
        Settlement(tmp_path)
