"""Tasks as caps and goals for the planner and the guard. Where they overlap, the stricter wins."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from controller.services.demand_response.task import Task
from controller.site.limits import Cap, Goal

#: Bounds on the value of a goal's kWh, as shares of the cost of a kWh that a driver misses. The lower one
#: makes the site deliver an accepted task even if it pays little. The upper one puts drivers first.
_LEAST_VALUE, _MOST_VALUE = 0.3, 0.8
#: A goal applies this much early, so that cars and battery have followed when the task begins.
_LEAD_S = 4.0


def caps_of(tasks: Iterable[Task]) -> list[Cap]:
    """A cap for each task of that kind. The guard and the planner take the lowest one in force."""
    return [Cap(one.start, one.end, one.reason, *one.limits_kw) for one in tasks if one.kind == "cap"]


def goals_of(tasks: Iterable[Task], driver_per_kwh: float, cuts: Sequence[float] = ()) -> list[Goal]:
    """The tasks as goals that never overlap. A new goal starts at each of the times in `cuts`."""
    paid = [task for task in tasks if task.kind != "cap"]
    edges = {moment for task in paid for moment in (task.start, task.end, *(at for at, _ in task.baseline))}
    goals: list[Goal] = []
    for start, end in pairwise(sorted(edges.union(cuts))):
        if (task := strictest(paid, start)) is None:
            continue
        value = task.subsidy_per_kwh + task.penalty_per_kwh
        value = min(max(value, _LEAST_VALUE * driver_per_kwh), _MOST_VALUE * driver_per_kwh)
        goal = Goal(start, end, task.reason, task.target_kw(start), value)
        if goals and start not in cuts and goal == replace(goals[-1], start=goals[-1].end, end=end):
            goal = replace(goal, start=goals.pop().start)
        elif not goals or goals[-1].end < start - _LEAD_S:
            goal = replace(goal, start=start - _LEAD_S)
        goals.append(goal)
    return goals


def strictest(tasks: Iterable[Task], utc: float) -> Task | None:
    """The task to follow at this moment, caps aside.

    A task for less import wins over one for more. Of two in the same direction, the one that asks more wins.
    """
    running = (task for task in tasks if task.kind != "cap" and task.start <= utc < task.end)
    return min(
        running, key=lambda task: (task.direction, -task.direction * task.target_kw(utc)), default=None
    )
