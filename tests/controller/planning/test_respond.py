import subprocess
import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from controller.planning.respond import respond, respond_in_full
from stationd.studies.coordination_case import Case
from tests.stationd.studies.feeder_cases import random_case
from tests.stationd.studies.feeder_reference import station_model


def first_station(seed):
    data = random_case(seed)
    case = Case.model_validate(data)
    return data, case.problem(case.stations[0])


@pytest.mark.parametrize("seed", [0, 1, 6])
def test_the_answer_is_the_optimum_of_an_independent_model(seed):
    data, problem = first_station(seed)
    random, slots = np.random.default_rng(seed), len(problem.hours)
    price, target_kw = random.uniform(0, 0.3, slots), random.uniform(-50, 100, slots)
    rho = 10 ** random.uniform(-4, -2, slots)
    net, wear, rules = station_model(data, data["stations"][0])
    bill = problem.hours[0] * (price @ net + rho / 2 @ cp.square(net - target_kw))
    cp.Problem(cp.Minimize(bill + wear), rules).solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    assert respond(problem, price, target_kw, rho) == pytest.approx(net.value, abs=0.05)


def test_no_price_makes_the_battery_run_both_ways():
    problem = next(problem for seed in range(0, 30, 3) if (problem := first_station(seed)[1]).battery)
    problem = replace(problem, battery=replace(problem.battery, wear_per_kwh=0.0))
    plan = respond_in_full(problem, np.repeat([-1.0, 0.2], 12), np.zeros(24), np.full(24, 1e-4))
    assert plan.charge_kw.max() > 1
    assert np.minimum(plan.charge_kw, plan.discharge_kw).max() <= 1e-3


def test_cars_give_way_to_a_price_of_shortage():
    _, problem = first_station(0)
    plan = respond_in_full(problem, np.full(24, 500.0), np.zeros(24), np.full(24, 1e-4))
    assert plan.import_kw.max() < 1e-3


def test_naming_the_jobs_loads_no_solver():
    check = (
        "import sys, controller.planning.respond, controller.planning.envelope;"
        "sys.exit(bool({'scipy', 'clarabel', 'highspy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
