"""The planner's speed: against the same LP in cvxpy, and as the cars grow in number."""

from functools import partial

import cvxpy as cp
import numpy as np

from benchmarks.harness import Result, cpu_s
from controller.planning.model import solve
from controller.planning.planner import Planner
from controller.planning.problem import Problem, Vehicle
from controller.planning.situation import Car, Situation
from controller.planning.solving import make_plan
from controller.site.file import Site
from tests.controller.planning.reference import reference_cost

SLOTS = 96
NOW = 1_750_000_500.0


def stays(count):
    """First slot, end slot and energy of each car of a day."""
    random = np.random.default_rng(count)
    first = random.integers(0, 56, count)
    return zip(
        first.tolist(),
        (first + random.integers(12, 41, count)).tolist(),
        random.uniform(5, 25, count),
        strict=True,
    )


def day_problem(count):
    vehicles = tuple(
        Vehicle(str(n), first, end, 11.0, kwh, kwh) for n, (first, end, kwh) in enumerate(stays(count))
    )
    ones, buy = np.ones(SLOTS), np.repeat(0.2 + 0.1 * np.sin(np.arange(24) / 2), 4)
    return Problem(ones / 4, vehicles, buy, 0 * ones, 1.5 * count * ones, 0 * ones, 0 * ones, 0 * ones)


def matrix_cost(problem):
    """The day's LP as an expert would write it in cvxpy, with no loop over the cars."""
    cars, slot = problem.vehicles, np.arange(SLOTS)
    most_kw = np.array([car.max_kw * ((car.first_slot <= slot) & (slot < car.end_slot)) for car in cars])
    power, missing = cp.Variable(most_kw.shape, nonneg=True), cp.Variable(len(cars), nonneg=True)
    total = cp.sum(power, axis=0)
    needs = power @ problem.hours + missing == np.array([car.need_kwh for car in cars])
    cost = (problem.buy_per_kwh * problem.hours) @ total + problem.penalty_per_kwh * cp.sum(missing)
    return cp.Problem(cp.Minimize(cost), [power <= most_kw, total <= problem.import_limit_kw, needs]).solve(
        cp.HIGHS
    )


def live_plan_s(count):
    """All that the daemon does for a plan, on a time-of-use tariff with a demand charge."""
    periods = [{"from": "22:00", "to": "06:00", "price_per_kwh": 0.1}]
    tariff = {"price_per_kwh": 0.3, "demand_charge_per_kw": 10, "periods": periods}
    planner = Planner(
        Site.model_validate({"site": {"id": "s", "import_limit_kw": 1.5 * count}, "tariff": tariff})
    )
    cars = tuple(
        Car(str(n), NOW, 11.0, energy_kwh=kwh, departure=NOW + 900 * end)
        for n, (_, end, kwh) in enumerate(stays(count))
    )
    return cpu_s(lambda: make_plan(planner.prepare(Situation(NOW, cars))), 10)


def run():
    small, large = day_problem(50), day_problem(500)
    ours_s = cpu_s(lambda: solve(small), 20)
    for how, reference in (("car by car", reference_cost), ("as whole matrices", matrix_cost)):
        cvxpy_s, gap = cpu_s(partial(reference, small)), abs(solve(small).cost / reference(small) - 1)
        times = f"{ours_s * 1e3:.1f} ms, {cvxpy_s * 1e3:.0f} ms"
        yield Result(
            f"50 cars over 24 h, against the same LP built in cvxpy {how}",
            f"{cvxpy_s / ours_s:.1f}x faster ({times}); costs differ by {gap:.0e}",
            "10x, at equal cost",
            cvxpy_s >= 10 * ours_s and gap < 1e-6,
        )
    for what, few_s, many_s in (
        ("the LP", ours_s, cpu_s(lambda: solve(large))),
        ("a whole live plan", live_plan_s(50), live_plan_s(500)),
    ):
        measured = f"{many_s / few_s:.1f}x ({many_s * 1e3:.0f} ms, {few_s * 1e3:.1f} ms)"
        yield Result(f"500 cars against 50: {what}", measured, "at most 20x", many_s <= 20 * few_s)
