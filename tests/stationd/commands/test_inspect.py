import json
import subprocess
import sys

import pytest

SESSIONS = "Start;Ende;Energie (kWh)\n14.03.2024 08:00;14.03.2024 09:00;7,5\n14.03.2024 10:00;;3\n"
SERIES = "time,zone,EUR/MWh,kW\n2024-03-14 00:00,A,80,4\n2024-03-14 01:00,A,100,6\n2024-03-14 01:00,B,1,1\n"


@pytest.fixture
def inspect(tmp_path):
    def inspect(text, *flags):
        (tmp_path / "table.csv").write_text(text)
        command = [sys.executable, "-m", "stationd", "inspect", "table.csv", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return inspect


def test_sessions(inspect):
    facts = json.loads(inspect(SESSIONS, "--as", "sessions", "--timezone", "Europe/Berlin", "--json").stdout)
    assert (facts["rows"], facts["skipped"], facts["energy_kwh"]) == (1, 1, 7.5)
    assert (facts["start"], facts["skipped_reasons"]) == ("2024-03-14T07:00:00+00:00", {"no end": 1})


@pytest.mark.parametrize(("kind", "key", "mean"), [("prices", "mean_per_kwh", 0.09), ("power", "mean_kw", 5)])
def test_series(inspect, kind, key, mean):
    facts = json.loads(inspect(SERIES, "--as", kind, "--where", "zone=A", "--json").stdout)
    assert (facts["rows"], facts["skipped"], facts[key]) == (2, 0, mean)


def test_the_table_shows_columns_and_warnings(inspect):
    done = inspect(SESSIONS, "--as", "sessions")
    assert "Energie (kWh)" in done.stdout
    assert "--timezone" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"), [((), "table.csv: several series"), (("--timezone", "Mars"), "--timezone: 'Mars'")]
)
def test_bad_input_exits_2(inspect, flags, message):
    done = inspect(SERIES, "--as", "prices", "--json", *flags)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"stationd: {message}")
