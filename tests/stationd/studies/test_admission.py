import json

import pytest

from stationd.studies import admission_study
from tests.support import stationd

CASE = {
    "feeder_headroom_kw": 100,
    "stations": [
        {
            "id": "A",
            "headroom_kw": 60,
            "requests": [{"id": f"a{n}", "drive_min": n, "power_kw": 50} for n in (1, 2)],
        },
        {
            "id": "B",
            "headroom_kw": 400,
            "requests": [{"id": f"b{n}", "drive_min": n, "power_kw": 50} for n in (3, 4)],
        },
    ],
}


def test_a_case_through_the_command(tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(CASE))
    done = stationd("study", "admission", tmp_path / "case.json", "--json", "--report", tmp_path / "out.html")
    result = json.loads(done.stdout)
    assert result["admitted"] == ["a1", "b3"]
    assert result["rounds"] >= 2
    assert "a1, b3" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("good", "bad", "named"), [('"power_kw": 50', '"power_kw": -5', "power_kw"), ("b3", "a1", "duplicate")]
)
def test_a_bad_case_is_named(tmp_path, good, bad, named):
    (tmp_path / "case.json").write_text(json.dumps(CASE).replace(good, bad))
    done = stationd("study", "admission", tmp_path / "case.json")
    assert done.returncode == 2
    assert "case.json" in done.stderr and named in done.stderr


def test_the_built_in_study(tmp_path, monkeypatch):
    monkeypatch.setattr(admission_study, "_CASES", {"20 kW cars": {"powers_kw": (20.0,)}})
    result = admission_study.study(0, 1)
    none, temporal, spatial = result["scenarios"]
    assert none["admitted_share"] < temporal["admitted_share"] == spatial["admitted_share"] == 1
    assert spatial["mean_drive_and_wait_min"] < temporal["mean_drive_and_wait_min"]
    assert result["optimality"][0]["by_recursion"][4] >= 0.99
    admission_study.write_report(result, tmp_path / "out.html")
    assert "Message volume" in (tmp_path / "out.html").read_text()
