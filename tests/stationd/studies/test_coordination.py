import json

import numpy as np
import pytest

from controller.planning.envelope import dispatch
from drivers.errors import InputError
from stationd.studies.coordination import run_study
from stationd.studies.coordination_case import Case, built_in_case, read_case
from tests.stationd.studies.feeder_cases import random_case
from tests.stationd.studies.feeder_reference import (
    central_cost,
    distance_from_followable_kw,
    pandapower_voltages,
    voltage_error_pu,
)
from tests.support import stationd


def imports(study):
    return np.array([share.import_kw for share in study.outcome.stations.values()])


@pytest.mark.parametrize(
    ("name", "optimum"), [("easy", 5030.95), ("congested", 5468.50), ("negative-prices", 4729.78)]
)
def test_the_benchmark_cases_reach_their_known_optima(cases_dir, name, optimum):
    summary = run_study(read_case(cases_dir / f"feeder-{name}.json")).summary()
    assert summary["total_cost"] == pytest.approx(optimum, rel=2e-4)
    assert summary["baseline_cost"] > optimum + 100
    assert summary["rounds"] <= 12
    assert summary["alarm"] is None


@pytest.mark.parametrize("seed", [3, 12, 13, 21, 22])
def test_random_cases_reach_the_central_optimum_and_pandapower_agrees(seed):
    data = random_case(seed)
    study = run_study(Case.model_validate(data))
    assert study.outcome.rounds <= 20
    assert study.outcome.alarm is None
    assert study.coordinated.total_cost == pytest.approx(central_cost(data), rel=2e-4)
    assert distance_from_followable_kw(data, data["stations"][1], imports(study)[1]) < 1e-3
    assert voltage_error_pu(data, study) < 1e-6


def test_stations_that_trade_only_with_each_other_agree():
    data = random_case(6)
    data["feeder"]["loads"], data["stations"] = [], data["stations"][:2]
    study = run_study(Case.model_validate(data))
    assert study.outcome.converged
    assert study.coordinated.total_cost == pytest.approx(central_cost(data), abs=0.05)


def test_an_upper_voltage_limit_is_kept_where_the_cone_relaxation_would_fake_losses():
    data = random_case(3)
    data["feeder"]["v_max_pu"] = 1.01
    data |= {"sell_price": data["buy_price"], "loss_price": [0.0] * 24}
    data["stations"][0] |= {"bus": 18, "export_limit_kw": 900, "pv_kw": [0] * 9 + [900] * 6 + [0] * 9}
    study = run_study(Case.model_validate(data))
    assert study.outcome.converged
    highest_pu = np.max(list(pandapower_voltages(data, imports(study), [10, 13]).values()))
    assert highest_pu == pytest.approx(1.01, abs=2e-5)


def test_an_overloaded_feeder_gets_the_least_violation_and_an_alarm():
    data = random_case(21)
    data["feeder"]["load_shape"][19] = 1.0
    study = run_study(Case.model_validate(data))
    assert study.outcome.converged
    assert "outside its limits in 1 of 24 slots; in slot 19" in study.outcome.alarm
    for station, import_kw in zip(data["stations"], imports(study)[:, 19], strict=True):
        assert import_kw <= 0.1 - station.get("battery", {"power_kw": 0})["power_kw"]
    assert max(share.import_band_kw[19] for share in study.outcome.stations.values()) < 0.1


def test_envelope_mode_costs_more_and_can_be_dispatched():
    case = built_in_case(1)
    study = run_study(case, weight=0.01)
    assert study.coordinated.total_cost > run_study(case).coordinated.total_cost
    assert study.coordinated.cost_with_dissatisfaction < study.alone.cost_with_dissatisfaction
    for name, plan in study.coordinated.plans.items():
        cars_kw = plan.import_kw + plan.pv_kw + plan.discharge_kw - plan.charge_kw
        powers_kw = dispatch(study.envelopes[name], cars_kw)
        assert powers_kw.sum(axis=0) == pytest.approx(cars_kw, abs=1e-3)
        assert 12 - 1e-3 < powers_kw.sum(axis=1).min() <= powers_kw.sum(axis=1).max() < 28 + 1e-3


def test_the_study_prints_json_whose_parties_add_up_and_writes_its_report(tmp_path):
    result = json.loads(stationd("study", "coordination", "--json", "--report", tmp_path / "r.html").stdout)
    costs = result["costs"]
    paid = costs["operator"]["total"] + sum(station["total"] for station in costs["stations"])
    assert paid == pytest.approx(result["total_cost"])
    assert result["total_cost"] < result["baseline_cost"]
    assert [len(station["price_per_kwh"]) for station in result["stations"]] == [24] * 4
    page = (tmp_path / "r.html").read_text()
    assert all(text in page for text in ("13.24%", "Close together", "Line losses", "Battery use"))


def test_flexibility_prints_each_stations_envelope(tmp_path):
    (tmp_path / "case.json").write_text(built_in_case(0).model_dump_json(by_alias=True))
    stations = json.loads(stationd("flexibility", tmp_path / "case.json", "--json").stdout)["stations"]
    assert [sum(station["lower_kw"]) for station in stations] == pytest.approx([360, 240, 360, 480], abs=0.1)
    assert all(sum(station["upper_kw"]) > 1.5 * sum(station["lower_kw"]) for station in stations)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda case: case["sell_price"].pop(), "sell_price: has 23 values"),
        (lambda case: case["stations"][1].update(bus=99), r"stations\[1\].bus .*no bus 99"),
        (lambda case: case["stations"][1].update(id="S0"), "'S0' is used twice"),
        (
            lambda case: case["stations"][0]["vehicles"][2].update(depart_slot=25),
            r"vehicles\[2\].depart_slot",
        ),
        (lambda case: case["stations"][0]["vehicles"][2].update(max_kw=-1), r"vehicles\[2\].max_kw"),
        (lambda case: case["feeder"]["lines"].append(case["feeder"]["lines"][4]), "line 5-6 closes a loop"),
        (lambda case: case["feeder"]["lines"].pop(4), "bus 6 .* is disconnected"),
    ],
)
def test_a_wrong_case_is_refused_with_the_place_and_the_cause(tmp_path, spoil, message):
    data = random_case(0)
    spoil(data)
    (tmp_path / "case.json").write_text(json.dumps(data))
    with pytest.raises(InputError, match=f"case.json: .*{message}"):
        read_case(tmp_path / "case.json")
