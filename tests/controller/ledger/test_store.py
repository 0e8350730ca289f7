import contextlib
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from controller.ledger import store
from controller.ledger.quarter import Quarter
from controller.ledger.quarter_meter import Flows, QuarterMeter
from controller.ledger.session import Session
from controller.ledger.store import Ledger
from drivers.alarms import Alarms
from drivers.clock import Now
from tests.faults.rig import MONDAY, site_of


def fill(ledger, ids):
    for number in ids:
        ledger.save(Session(number, "CP1", 1, str(number), number, number, ended=number + 1.0))
    ledger.commit()


def ids(ledger):
    return [one.id for one in ledger.sessions()]


def test_format_1_opens_whole(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "ledger")) as database:
        database.executescript(Path(__file__).with_name("format1.sql").read_text())
    alarms = Alarms()
    ledger = Ledger(alarms, tmp_path / "ledger")
    assert [(one.charger, one.tag, one.energy_kwh, one.ended) for one in ledger.sessions()] == [
        ("CP1", "TAG", 1.5, None),
        ("CP1", "TAG", 7.0, MONDAY + 3600),
    ]
    assert ledger.quarters(0) == [Quarter(MONDAY, 10, 7, 3, None)]
    assert (ledger.get("default:CP1"), list(alarms)) == (6, [])


def test_whatever_was_committed_survives_kill_9(tmp_path):
    script = (
        "import itertools, pathlib, sys\n"
        "from drivers.alarms import Alarms\n"
        "from controller.ledger.session import Session\n"
        "from controller.ledger.store import Ledger\n"
        "ledger = Ledger(Alarms(), pathlib.Path(sys.argv[1]))\n"
        "for n in range(ledger.last_id() + 1, 100_000):\n"
        "    ledger.save(Session(n, 'CP1', 1, str(n), n, n, ended=n))\n"
        "    ledger.commit()\n"
        "    print(n, flush=True)\n"
    )
    for lines in (1, 7, 30):
        with subprocess.Popen(
            [sys.executable, "-c", script, tmp_path / "db"], stdout=subprocess.PIPE
        ) as child:
            acknowledged = [int(child.stdout.readline()) for _ in range(lines)]
            child.kill()
        alarms = Alarms()
        with contextlib.closing(Ledger(alarms, tmp_path / "db")) as ledger:
            assert set(range(1, acknowledged[-1] + 1)) <= set(ids(ledger))
        assert not alarms


def test_a_full_disk_raises_an_alarm_and_loses_nothing(tmp_path):
    alarms = Alarms()
    ledger = Ledger(alarms, tmp_path / "db")
    ledger._writer.execute("PRAGMA max_page_count = 12")
    fill(ledger, range(1, 1201))
    assert "full" in dict(alarms)["ledger"]
    assert ids(ledger) == list(range(1200, 0, -1))
    ledger._writer.execute("PRAGMA max_page_count = 100000")
    ledger.commit()
    assert not alarms
    assert ids(Ledger(alarms, tmp_path / "db")) == list(range(1200, 0, -1))


@pytest.mark.parametrize(("offset", "least_kept"), [(0, 0), (100 * 4096, 900)])
def test_a_damaged_file_is_kept_and_its_readable_rows_carry_over(tmp_path, offset, least_kept):
    alarms = Alarms()
    with contextlib.closing(Ledger(alarms, tmp_path / "db")) as ledger:
        fill(ledger, range(1, 1001))
    with (tmp_path / "db").open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 4096)
    damaged = (tmp_path / "db").read_bytes()
    ledger = Ledger(alarms, tmp_path / "db")
    fill(ledger, [5000])
    assert ids(ledger)[0] == 5000
    assert len(ids(ledger)) > least_kept
    assert "db.damaged-1" in dict(alarms)["ledger-damaged"]
    assert (tmp_path / "db.damaged-1").read_bytes() == damaged


def test_a_newer_format_or_an_unusable_folder_leaves_a_ledger_in_memory(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "db")) as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / "db").read_bytes()
    for path in (tmp_path / "db", tmp_path / "db" / "ledger"):
        alarms = Alarms()
        ledger = Ledger(alarms, path)
        fill(ledger, [1])
        assert (ids(ledger), "ledger" in alarms) == ([1], True)
    assert (tmp_path / "db").read_bytes() == before


def test_growth_is_bounded(monkeypatch):
    monkeypatch.setattr(store, "MOST_SESSIONS", 3)
    ledger = Ledger(Alarms())
    fill(ledger, range(1, 10))
    assert ledger.prune() is None
    assert ids(ledger) == [9, 8, 7]


def test_the_months_peak_outlives_a_restart_and_a_clock_step_but_not_the_month():
    ledger, zone, closed = Ledger(Alarms()), site_of().site.zone, []

    def run(start, seconds, import_kw):
        meter = QuarterMeter(ledger, zone, Now(start, 0), closed.append)
        meter.flows = Flows(import_kw)
        meter.advance(Now(start + seconds, seconds))
        meter.save()
        return meter

    run(MONDAY, 450, 100)
    meter = run(MONDAY + 450, 1350, 20)
    assert [one.import_kw for one in closed] == [60, 20]
    assert meter.advance(Now(MONDAY + 9 * 86400, 1351))
    assert (len(closed), meter.peak_kw) == (2, 60)
    assert run(MONDAY + 31 * 86400, 900, 5).peak_kw == 5


def test_the_quarter_hour_makes_up_for_an_early_excess():
    meter = QuarterMeter(Ledger(Alarms()), site_of().site.zone, Now(MONDAY, 0), print)
    meter.flows = Flows(80)
    meter.advance(Now(MONDAY + 300, 300))
    assert meter.allowed_kw(60, MONDAY + 300) == pytest.approx(50)
