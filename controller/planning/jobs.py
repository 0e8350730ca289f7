"""A planning job, and the work that a worker process does on it. Solvers are imported only there."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from controller.planning.habits import Guess
from controller.planning.history import Crowd, PastDay, continued
from controller.planning.plan import DayCurve, Plan
from controller.planning.problem import Problem
from controller.planning.situation import Situation
from controller.planning.slots import Terms
from controller.site.limits import Cap
from drivers.series import Array, Series

WHOLE_MONTH = 21, 8  # weekdays and weekend days


class Lesson(NamedTuple):
    """A past day that is yet to be solved in hindsight."""

    key: tuple[float, float]
    weekend: bool
    day: PastDay
    priced_at: float  # the same weekday and time, in the month being planned


@dataclass(frozen=True)
class Job:
    """Everything that one plan depends on."""

    terms: Terms
    situation: Situation
    guesses: tuple[Guess, ...]  # one for each car
    crowds: tuple[Crowd, ...] = ()
    usual: Mapping[str, Series] = field(default_factory=dict)  # learned "load" and "pv"
    rebounds: tuple[Cap, ...] = ()  # soft
    days_left: tuple[int, int] = (0, 0)  # weekdays and weekend days of the month, after today
    curves: tuple[tuple[bool, DayCurve], ...] = ()  # with whether it was a weekend day
    lessons: tuple[Lesson, ...] = ()

    @cached_property
    def prices(self) -> dict[str, Series]:
        """The dynamic prices, continued past the last that was published."""
        series, now = self.situation.series, self.situation.now
        return {name: continued(series[name], now) for name in ("price", "export_price") if name in series}


def make_plan(job: Job) -> Plan:
    """Raises SolverError if the solver fails."""
    from controller.planning.dispatch import plan_of
    from controller.planning.expectations import wishes_of
    from controller.planning.horizon import slot_edges, station_problem
    from controller.planning.model import solve

    job, curves = _learn(job)
    wishes = wishes_of(job)
    edges = slot_edges(job, wishes)
    problem = station_problem(job, wishes, edges)
    return replace(plan_of(job, wishes, edges, problem, solve(problem)), curves=curves)


def problem_on(job: Job, edges: Array, expected: bool = True) -> Problem:
    """The station's problem on other slots, under its own tariff: an agreement is left out.

    The first vehicles are the situation's cars, in order. The `expected` arrivals follow them.
    """
    from controller.planning.expectations import wishes_of
    from controller.planning.horizon import station_problem

    job, _ = _learn(job)
    job = replace(
        job, situation=replace(job.situation, agreement=None), crowds=job.crowds if expected else ()
    )
    return station_problem(job, wishes_of(job), edges, whole_day=True)


def _learn(job: Job) -> tuple[Job, dict[tuple[float, float], DayCurve]]:
    from controller.planning.peak import day_curve

    curves = {
        lesson.key: day_curve(job.terms, lesson.day, lesson.priced_at, job.situation.series)
        for lesson in job.lessons
    }
    learned = tuple((lesson.weekend, curves[lesson.key]) for lesson in job.lessons)
    return replace(job, curves=job.curves + learned, lessons=()), curves
