"""The station's tasks without I/O: accepts them, keeps them in force across restarts, and meters them."""

import hashlib
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from controller.ledger.quarter_meter import STEP_S
from controller.planning.job import Job
from controller.planning.plan import Plan
from controller.services.demand_response import baseline, settlement
from controller.services.demand_response.demands import caps_of, goals_of, strictest
from controller.services.demand_response.pace import catch_up_kw
from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.task import Source, Tally, Task
from drivers.clock import Now
from drivers.mqtt.tasks import Order
from drivers.series import Series

SOURCE = "tasks"
MOST_OPEN, MOST_CLOSED = 500, 500
#: Tasks are stored in groups by state, so that metering rewrites only the few that are running.
_GROUPS = {"scheduled": "scheduled", "running": "running", "done": "closed", "cancelled": "closed"}
_SAVE_S = 30.0
_STEER_S = 10.0
_LOGGED_MINUTES = 2 * 1440


class TaskError(ValueError):
    """A task that is refused, with the cause."""


class TaskConflictError(TaskError):
    """The order is sound, but the station's state forbids it."""


def key_of(order: Order) -> str:
    terms = [value.timestamp() if key in ("start", "end") and value else value for key, value in order]
    return hashlib.sha256(repr(terms).encode()).hexdigest()[:16]


def _restored(stored: dict[str, Any]) -> Task:
    steps = [(start, power_kw) for start, power_kw in stored["baseline"]]
    fields: dict[str, Any] = {**stored, "baseline": steps, "tally": Tally(**stored["tally"])}
    return Task(**fields)


class TaskList:
    """All tasks, open and closed. Constructing it puts the stored ones back in force."""

    def __init__(self, station: StationView, now: Now) -> None:
        self._station, self._settings = station, station.site.demand_response
        self._stored = {group: station.ledger.get(f"tasks:{group}", []) for group in set(_GROUPS.values())}
        found = (_restored(one) for group in self._stored.values() for one in group)
        self.tasks = {task.id: task for task in sorted(found, key=lambda task: task.start)}
        #: Each is called with a task that has begun, ended or been cancelled.
        self.watchers: list[Callable[[Task], object]] = []
        self._states = {name: task.state(now.utc) for name, task in self.tasks.items()}
        self._history: tuple[Now | None, dict[float, float]] = None, {}
        self._cuts: tuple[float, ...] = ()
        self._last, self._import_kw = now, math.nan
        self._saved = self._steered = now.mono
        self._changed = now.utc
        #: [minute, seconds measured, kW s]
        self._minutes: deque[list[float]] = deque(maxlen=_LOGGED_MINUTES)
        self._apply(now)

    def open(self, utc: float) -> list[Task]:
        return [task for task in self.tasks.values() if task.is_open(utc)]

    @property
    def plan(self) -> Plan | None:
        """The station's plan, if it was made after the last change to the tasks."""
        plan = self._station.plan
        return plan if plan and plan.made_at >= self._changed else None

    def submit(self, order: Order, source: Source, now: Now) -> tuple[Task, bool]:
        """Accept an order. Returns the task, and whether it is new. Raises TaskError."""
        if known := self.tasks.get(order.id):
            if known.key != key_of(order):
                raise TaskConflictError("another task has this id: cancel it, and use a new id")
            return known, False
        task = self.draft(order, source, now)
        self.change(now, add=[task])
        return task, True

    def draft(self, order: Order, source: Source, now: Now) -> Task:
        """The task that an order would become. Raises TaskError."""
        try:
            start, end = order.span(now.utc)
        except ValueError as error:
            raise TaskError(str(error)) from None
        if len(self.open(now.utc)) >= MOST_OPEN:
            raise TaskConflictError(f"there are already {MOST_OPEN} open tasks")
        task = Task(order.id, source, order.kind, start, end, key_of(order))
        task.import_limit_kw, task.export_limit_kw = order.import_limit_kw, order.export_limit_kw
        if order.kind == "cap":
            return task
        task.tolerance = self._settings.tolerance if order.tolerance is None else order.tolerance
        task.subsidy_per_kwh, task.penalty_per_kwh = (
            order.subsidy_per_kwh or 0.0,
            order.penalty_per_kwh or 0.0,
        )
        self._find_baseline(task, order, now)
        if order.import_kw is None:
            task.change_kw = (order.goal_kw or 0.0) * (1 if order.kind == "valley_filling" else -1)
        else:
            usual_kw = baseline.mean_kw(task.baseline, (start, end))
            task.baseline, task.change_kw = [(start, usual_kw)], order.import_kw - usual_kw
        return task

    def change(self, now: Now, add: Iterable[Task] = (), cancel: Iterable[Task] = ()) -> None:
        """Add and cancel tasks. The part of a cancelled task that has already run is settled as usual."""
        self._meter(now)
        for task in cancel:
            if task.is_open(now.utc):
                # One that named no end is simply done.
                task.cancelled = task.end < math.inf or now.utc < task.start
                task.end = max(task.start, now.utc)
        for task in add:
            self.tasks[task.id], self._states[task.id] = task, task.state(now.utc)
        self._changed = now.utc
        self._review(now)

    def cut_at(self, moments: Iterable[float], now: Now) -> None:
        """Have the plan start a slot at each of these moments within a goal."""
        if (cuts := tuple(sorted(set(moments)))) != self._cuts:
            self._cuts = cuts
            self._apply(now)

    def trial(self, task: Task, now: Now) -> Job:
        """A planning job with this task in force. It changes nothing."""
        station = self._station
        job = station.planning_job(station.situation(now))
        tasks = [*(one for one in self.open(now.utc) if one.id != task.id), task]
        goals = tuple(goal for goal in goals_of(tasks, self._driver_per_kwh(now)) if goal.end > now.utc)
        situation = replace(job.situation, caps=(*job.situation.caps, *caps_of([task])), goals=goals)
        return replace(job, situation=situation, unsolved_days=())

    def step(self, now: Now) -> None:
        """Meter the tasks, note those that begin or end, and correct the goal.

        Call it about once a second.
        """
        self._meter(now)
        if any(self._states[name] != task.state(now.utc) for name, task in self.tasks.items()):
            self._review(now)
        elif now.mono - self._saved >= _SAVE_S:
            self.save(now, only="running")
        if now.mono - self._steered >= _STEER_S:
            self._steered = now.mono
            if task := strictest(self.open(now.utc), now.utc):
                self._steer(task, now)

    def measured(self) -> Series:
        """The site's import minute by minute, for up to two days since the station started."""
        starts = np.array([minute for minute, _, _ in self._minutes])
        if not len(starts):
            return Series(np.zeros(1), np.zeros(0))
        edges = np.unique(np.concatenate([starts, starts + 1]))
        values = np.full(len(edges) - 1, np.nan)
        values[edges.searchsorted(starts)] = [kws / seconds for _, seconds, kws in self._minutes]
        return Series(edges * 60, values)

    def save(self, now: Now, only: str | None = None) -> None:
        self._saved = now.mono
        for group in [only] if only else self._stored:
            kept = [asdict(task) for name, task in self.tasks.items() if _GROUPS[self._states[name]] == group]
            if kept != self._stored[group]:
                self._stored[group] = kept
                self._station.ledger.put(f"tasks:{group}", kept)

    def _steer(self, task: Task, now: Now) -> None:
        """Adjust the catch-up power, or ask for a new plan if the import is off its target.

        The guard corrects the battery and charging from the meter by itself, but cars' discharge changes only
        with a new plan.
        """
        band_kw, goal_kw = settlement.band_kw(task), abs(task.change_kw)
        wanted_kw = catch_up_kw(settlement.lacking_kwh(task), goal_kw, task.tolerance, bool(self._cuts))
        if abs(wanted_kw - task.catch_up_kw) > band_kw / 10:
            task.catch_up_kw = wanted_kw
            self._apply(now)
        elif abs(self._import_kw - task.target_kw(now.utc)) > band_kw / 3:
            self._station.replan()

    def _find_baseline(self, task: Task, order: Order, now: Now) -> None:
        """Fix the task's baseline now, so that preparing for the task cannot move it."""
        station, span = self._station, (task.start, task.end)
        if order.baseline_kw is not None:
            task.baseline, task.baseline_from = [(task.start, order.baseline_kw)], "operator"
            return
        disturbed = [(one.start, one.end) for one in self.tasks.values() if _disturbs(one)]
        zone, days = station.site.site.zone, self._settings.baseline_days
        if self._history[0] != now:  # an OpenADR event makes many tasks at one moment
            self._history = now, baseline.measured_kw(station, now.utc)
        if steps := baseline.from_history(self._history[1], zone, span, now.utc, disturbed, days):
            task.baseline, task.baseline_from = steps, "history"
            return
        if running := strictest(self.open(now.utc), now.utc):
            present_kw = running.baseline_kw(now.utc)
        else:
            present_kw = float(self.measured().means(np.array([now.utc - 300, now.utc + 60]))[0])
        if math.isnan(present_kw) and math.isnan(present_kw := self._import_kw):
            raise TaskConflictError("the site has no history and no meter reading: give baseline_kw")
        task.baseline, task.baseline_from = [(task.start, round(present_kw, 3))], "present"

    def _meter(self, now: Now) -> None:
        last, self._last, import_kw = self._last, now, self._import_kw
        flows = self._station.flows
        self._import_kw = flows.import_kw if flows is not None and flows.measured else math.nan
        seconds = now.utc - last.utc
        if math.isnan(import_kw) or seconds <= 0 or abs(seconds - (now.mono - last.mono)) > STEP_S:
            return
        for task in self.tasks.values():
            if task.start < now.utc and last.utc < task.end:
                settlement.count(task, last.utc, now.utc, import_kw)
        if not self._minutes or self._minutes[-1][0] != last.utc // 60:
            self._minutes.append([last.utc // 60, 0.0, 0.0])
        self._minutes[-1][1] += seconds
        self._minutes[-1][2] += import_kw * seconds

    def _review(self, now: Now) -> None:
        changed = [task for name, task in self.tasks.items() if self._states[name] != task.state(now.utc)]
        closed = [task for task in self.tasks.values() if not task.is_open(now.utc)]
        # A flood of caps must not push out the tasks that earned money.
        closed.sort(key=lambda task: (task.end > now.utc - 86_400, task.kind != "cap", task.end))
        for task in closed[:-MOST_CLOSED]:
            del self.tasks[task.id]
        self._states = {name: task.state(now.utc) for name, task in self.tasks.items()}
        self._apply(now)
        self.save(now)
        for task in changed:
            for watcher in self.watchers:
                watcher(task)

    def _apply(self, now: Now) -> None:
        tasks = self.open(now.utc)
        # The contact holds its own cap: its tasks are only the record.
        self._station.set_caps(SOURCE, caps_of(task for task in tasks if task.source != "contact"))
        self._station.set_goals(SOURCE, goals_of(tasks, self._driver_per_kwh(now), self._cuts))

    def _driver_per_kwh(self, now: Now) -> float:
        """The least that the planner charges itself for each kWh that a driver misses."""
        tariff = self._station.site.tariff
        stated = tariff.energy_value_per_kwh if tariff else None
        return stated or max(10.0, 30 * abs(self._station.price_per_kwh(now.utc)))


def _disturbs(task: Task) -> bool:
    """Whether a task makes its day unfit for a baseline. One that lasts for days counts as normal use."""
    return 0 < task.end - task.start <= 86_400
