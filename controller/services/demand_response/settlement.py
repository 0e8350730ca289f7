"""Counts what the meter shows during a task, and what that earns."""

from dataclasses import replace

from controller.services.demand_response.task import Tally, Task
from drivers.mqtt.tasks import Outcome

#: The narrowest tolerance band, since a meter cannot resolve less.
_RESOLUTION_KW = 0.1


def grid_payment(
    response_kwh: float, goal_kwh: float, tolerance: float, subsidy_per_kwh: float, penalty_per_kwh: float
) -> tuple[float, float]:
    """The subsidy for the response up to the goal, and the penalty for falling below the tolerance band."""
    missing_kwh = max(0.0, goal_kwh * (1 - tolerance) - response_kwh)
    return subsidy_per_kwh * min(max(response_kwh, 0.0), goal_kwh), penalty_per_kwh * missing_kwh


def lacking_kwh(task: Task) -> float:
    """How far the response is behind the goal, over the time measured so far."""
    tally = task.tally
    return abs(task.change_kw) * tally.seconds / 3600 - task.direction * (
        tally.import_kwh - tally.baseline_kwh
    )


def band_kw(task: Task) -> float:
    return max(task.tolerance * abs(task.change_kw), _RESOLUTION_KW)


def count(task: Task, since: float, until: float, import_kw: float) -> None:
    """Add an import that lasted from `since` to `until` to the task's tally."""
    since, until, tally = max(since, task.start), min(until, task.end), task.tally
    while since < until:
        minute = since // 60
        if minute != tally.minute:
            _close_minute(task, tally)
            tally.minute = minute
        end, baseline_kw = min(until, (minute + 1) * 60), task.baseline_kw(since)
        seconds, since = end - since, end
        tally.seconds += seconds
        tally.import_kwh += import_kw * seconds / 3600
        tally.baseline_kwh += baseline_kw * seconds / 3600
        tally.minute_s += seconds
        tally.minute_kws += (import_kw - baseline_kw) * seconds


def _close_minute(task: Task, tally: Tally) -> None:
    if tally.minute_s:
        mean_kw = tally.minute_kws / tally.minute_s
        import_kw, export_kw = task.limits_kw
        beyond_kw = max(0.0, mean_kw - import_kw, -mean_kw - export_kw)
        error_kw = beyond_kw if task.kind == "cap" else abs(mean_kw - task.change_kw)
        tally.judged_s += tally.minute_s
        tally.held_s += tally.minute_s * (error_kw <= band_kw(task))
        tally.error_kwh += error_kw * tally.minute_s / 3600
    tally.minute_s = tally.minute_kws = 0.0


def outcome_of(task: Task, utc: float) -> Outcome | None:
    """The task's settlement so far. None before it has begun."""
    if min(utc, task.end) <= task.start:
        return None
    tally = replace(task.tally)
    _close_minute(task, tally)
    figures: dict[str, float | None] = {
        "measured_s": tally.seconds,
        "unmeasured_s": max(0.0, min(utc, task.end) - task.start - tally.seconds),
        "import_kwh": tally.import_kwh,
        "held_share": tally.held_s / tally.judged_s if tally.judged_s else None,
    }
    figures |= {"excess_kwh": tally.error_kwh} if task.kind == "cap" else _response(task, tally)
    return Outcome.model_validate({key: value and round(value, 4) for key, value in figures.items()})


def _response(task: Task, tally: Tally) -> dict[str, float | None]:
    goal_kwh = abs(task.change_kw) * tally.seconds / 3600
    response_kwh = goal_kwh - lacking_kwh(task)
    subsidy, penalty = grid_payment(
        response_kwh, goal_kwh, task.tolerance, task.subsidy_per_kwh, task.penalty_per_kwh
    )
    return {
        "baseline_kwh": tally.baseline_kwh,
        "goal_kwh": goal_kwh,
        "response_kwh": response_kwh,
        "response_ratio": response_kwh / goal_kwh if goal_kwh > 1e-6 else None,
        "error_kw": tally.error_kwh * 3600 / tally.judged_s if tally.judged_s else None,
        "subsidy": subsidy,
        "penalty": penalty,
        "paid_to_drivers": task.paid_to_drivers,
        "income": subsidy - penalty - task.paid_to_drivers,
    }
