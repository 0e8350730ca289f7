import json

import numpy as np
import pytest

from stationd.studies.demand_response_city import city_of
from stationd.studies.demand_response_play import Play, Trial
from tests.support import stationd


def test_the_command_gives_a_mean_for_each_task_and_strategy(tmp_path):
    done = stationd("study", "demand-response", "--seeds", 1, "--json", "--report", tmp_path / "report.html")
    result = json.loads(done.stdout)
    rows = {(row["kind"], row["goal_kw"], row["strategy"]): row for row in result["tasks"]}
    assert len(rows) == len(result["tasks"]) == 30
    for (kind, goal_kw, strategy), row in rows.items():
        if strategy == "rolling":
            assert row["response_ratio"] == pytest.approx(1, abs=0.05)
            assert row["minute_error"] < rows[kind, goal_kw, "constant"]["minute_error"] / 3
    assert [len(result["sweeps"][name]) for name in ("lead_time", "arrival_noise")] == [20, 18]
    assert "our reading" in (tmp_path / "report.html").read_text()


def test_a_play_repeats_and_its_recruits_give_no_more_than_they_agreed():
    trial = Trial("valley_filling", 400, "rolling", noise=0.2)
    first, second = (Play(city_of(trial.kind, 3, 1), trial) for _ in range(2))
    nobody = Play(city_of(trial.kind, 3, 1), Trial(trial.kind, -1e9, "rolling"))
    assert np.array_equal(first.response_kw, second.response_kw)
    assert nobody.served == 0
    assert 0 < (first.response_kw - nobody.response_kw).sum() / 60 <= 10 * first.served
