"""What a worker process does with a job.

The solvers are imported inside the functions, so that the daemon's main process never loads them.
"""

from dataclasses import replace

from controller.planning.job import Job
from controller.planning.plan import DayCurve, Plan
from controller.planning.problem import Problem
from drivers.series import Array


def make_plan(job: Job) -> Plan:
    """Raises SolverError if the solver fails."""
    from controller.planning.dispatch import plan_of
    from controller.planning.expectations import expectations_of
    from controller.planning.horizon import slot_edges, station_problem
    from controller.planning.model import solve

    job, curves = _learn(job)
    expectations = expectations_of(job)
    edges = slot_edges(job, expectations)
    problem = station_problem(job, expectations, edges)
    return replace(plan_of(job, expectations, edges, problem, solve(problem)), curves=curves)


def problem_on(job: Job, edges: Array, expected: bool = True) -> Problem:
    """The station's problem on other slots, under its own tariff: an agreement is left out.

    The first vehicles are the situation's cars, in order. The `expected` arrivals follow them.
    """
    from controller.planning.expectations import expectations_of
    from controller.planning.horizon import station_problem

    job, _ = _learn(job)
    job = replace(
        job,
        situation=replace(job.situation, agreement=None),
        arrival_groups=job.arrival_groups if expected else (),
    )
    return station_problem(job, expectations_of(job), edges, whole_day=True)


def _learn(job: Job) -> tuple[Job, dict[tuple[float, float], DayCurve]]:
    from controller.planning.peak import day_curve

    curves = {
        unsolved.key: day_curve(job.terms, unsolved.day, unsolved.priced_at, job.situation.series)
        for unsolved in job.unsolved_days
    }
    learned = tuple((unsolved.weekend, curves[unsolved.key]) for unsolved in job.unsolved_days)
    return replace(job, curves=job.curves + learned, unsolved_days=()), curves
