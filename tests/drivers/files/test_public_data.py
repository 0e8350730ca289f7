"""Public files, against facts worked out apart from these readers."""

from datetime import UTC, datetime

import numpy as np
import pytest

from drivers.errors import InputError
from drivers.files.options import TableOptions
from drivers.files.series import read_power, read_prices
from drivers.files.sessions import read_sessions
from tests.drivers.files.samples import utc


@pytest.fixture
def read(data_dir):
    readers = {"sessions": read_sessions, "prices": read_prices, "power": read_power}

    def read(pattern, **options):
        (path,) = data_dir.glob(pattern)
        return readers[path.parent.name](path, TableOptions(**options))

    return read


@pytest.mark.parametrize(("month", "count", "kwh"), [("05", 6026, 86060), ("09", 5804, 85732)])
def test_acn(read, month, count, kwh):
    sessions = read(f"sessions/acn_jpl_2019-{month}*").sessions
    assert (len(sessions), round(sum(one.energy_kwh for one in sessions))) == (count, kwh)
    assert len({one.charger for one in sessions}) == 52
    stated = [one for one in sessions if one.stated_kwh]
    assert len(stated) < count
    assert 1.5 < sum(one.stated_kwh for one in stated) / sum(one.energy_kwh for one in stated) < 2


def test_desl(read):
    sessions = read("sessions/desl*", timezone="Europe/Zurich").sessions
    assert (len(sessions), {one.connector for one in sessions}) == (1878, {"CCS1", "CCS2"})
    one = next(one for one in sessions if one.id == "278")
    assert one.arrival == utc("2022-08-11 21:33")
    assert (one.energy_kwh, one.max_kw, one.start_soc) == pytest.approx((9.632, 168.393, 0.26), rel=1e-4)


def test_boulder(read):
    sessions = read("sessions/boulder*", timezone="America/Denver").sessions
    assert (len(sessions), sum(one.energy_kwh == 0 for one in sessions)) == (500, 33)
    assert next(one for one in sessions if one.id == "1").arrival == utc("2018-01-12 15:54")


def test_dundee(read):
    table = read("sessions/dundee*", timezone="Europe/London")
    assert (len(table.sessions), table.skipped) == (1238, {"no end": 10, "negative energy": 2})
    assert "swapped" in table.warnings[0]
    assert datetime.fromtimestamp(table.sessions[-1].arrival, UTC).isoformat() == "2018-03-02T23:50:00+00:00"


@pytest.mark.parametrize(
    ("name", "rows", "step_s", "start", "facts"),
    [
        ("entsoe_DE*", 8760, 3600, "2018-12-31 23:00", (37.67, 211)),
        ("entsoe_new*", 772, 900, "2025-10-19 22:00", None),
        ("smard*", 8784, 3600, "2023-12-31 23:00", (78.51, 457)),
        ("pjm*", 8737, 3600, "2025-01-01 05:00", None),
    ],
)
def test_prices_run_without_a_gap(read, name, rows, step_s, start, facts):
    series = read(f"prices/{name}", column="Deutschland" if name == "smard*" else None).series
    assert series.edges.tolist() == [utc(start) + step_s * n for n in range(rows + 1)]
    assert not np.isnan(series.values).any()
    assert facts in (None, (round(series.values.mean() * 1000, 2), (series.values < 0).sum()))


def test_caiso(read):
    with pytest.raises(InputError, match=r"--where 'NODE=.*--where 'LMP_TYPE=LMP'"):
        read("prices/caiso*")
    table = read("prices/caiso*", where=["NODE=NP15SLAK_5_N001", "LMP_TYPE=LMP"])
    assert (table.rows, table.series.at(utc("2019-09-02 02:30"))) == (720, pytest.approx(0.06106188))


def test_ucsd(read):
    pv, load = (read(f"power/ucsd*{name}*", timezone="America/Los_Angeles") for name in ("PV", "load"))
    assert (pv.rows, load.rows) == (35040, 26401)
    assert set(np.diff(pv.series.edges)) == {900}
    assert [pv.series.at(utc(f"2019-11-03 0{hour}:00")) for hour in (8, 9)] == [-0.398, -0.402]


def test_pvgis(read):
    table = read("power/pvgis*", timezone="Europe/Berlin")
    assert (table.rows, round(table.series.values.sum(), 1)) == (8760, 974.6)
    assert table.series.edges[0] == utc("2023-01-01 00:10")
