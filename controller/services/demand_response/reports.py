"""What the station says of a task: how much it can deliver, and how it went."""

import math
from datetime import UTC, datetime
from typing import Any

import numpy as np

from controller.planning.plan import Plan
from controller.services.demand_response.baseline import mean_kw
from controller.services.demand_response.settlement import band_kw, outcome_of
from controller.services.demand_response.task import Task
from drivers.mqtt.tasks import Report

LAST_MOMENT = 253_402_000_000.0  # in the year 9999


def moment(utc: float) -> datetime:
    return datetime.fromtimestamp(math.floor(utc), UTC)


def report_of(task: Task, utc: float, plan: Plan | None) -> Report:
    """The report on a task. `plan` must have been made with the task in force."""
    fields: dict[str, Any] = {}
    if task.kind != "cap":
        baseline_kw = mean_kw(task.baseline, (task.start, task.end))
        fields = {"goal_kw": round(abs(task.change_kw), 3), "baseline_kw": round(baseline_kw, 3)}
    return Report(
        id=task.id,
        state=task.state(utc),
        kind=task.kind,
        source=task.source,
        start=moment(task.start),
        end=moment(task.end) if task.end < LAST_MOMENT else None,
        baseline_from=task.baseline_from,
        import_limit_kw=task.import_limit_kw,
        export_limit_kw=task.export_limit_kw,
        settlement=outcome_of(task, utc),
        **fields,
        **(_prospect(task, utc, plan) if task.is_open(utc) else {}),
    )


def _prospect(task: Task, utc: float, plan: Plan | None) -> dict[str, Any]:
    if plan is None:
        return {"detail": "there is no plan yet that tells how much the site can deliver"}
    edges = plan.edges.clip(max(task.start, utc), task.end)
    seconds = np.diff(edges)
    if not seconds.any():
        return {"detail": "the task lies beyond the plan: ask again within a day of its start"}
    planned_kw = float(np.average(plan.import_kw, weights=seconds))
    if task.kind == "cap":
        during_kw, (import_kw, export_kw) = plan.import_kw[seconds > 0], task.limits_kw
        excess_kw = max(during_kw.max() - import_kw, -during_kw.min() - export_kw)
        feasible, fields = excess_kw <= band_kw(task), {}
        lack = f"what the station cannot steer passes this cap by up to {excess_kw:.1f} kW"
    else:
        goal_kw, baseline_kw = abs(task.change_kw), np.array([task.baseline_kw(at) for at in edges[:-1]])
        response_kw = np.minimum(task.direction * (plan.import_kw - baseline_kw), goal_kw)
        deliverable_kw = float(np.average(response_kw, weights=seconds))
        feasible = deliverable_kw >= goal_kw - band_kw(task)
        fields = {"deliverable_kw": round(max(0.0, deliverable_kw), 2)}
        lack = f"as things stand, the site can deliver {max(0.0, deliverable_kw):.1f} of {goal_kw:g} kW"
    detail = "" if feasible else lack
    return fields | {"feasible": bool(feasible), "planned_import_kw": round(planned_kw, 2), "detail": detail}
