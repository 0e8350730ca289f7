"""Feeder-wide tasks: each station is sent its part until it answers, and asked for news while it runs."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from pydantic import BaseModel

from coordinator.demand_response.split import Means, bounds_kw, split
from coordinator.stations.registry import StationRegistry, StationState
from drivers.clock import Clock
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus
from drivers.mqtt.tasks import TOPIC, Cancellation, Order, Report, State

MOST_TASKS = 200
_KEY = "tasks"
#: In real seconds.
_REPEAT_S, _ANSWER_S = 2.0, 10.0
_NEWS_S = 60.0
#: A station that was offline is still asked for its settlement up to this long after the task's end.
_LATE_S = 86_400.0


class TaskConflictError(ValueError):
    """The order is valid, but the coordinator's state forbids it."""


class FeederTask(BaseModel):
    """A task, its parts and the stations' reports, as they are stored on disk."""

    order: Order
    start: float
    parts: dict[str, Order]
    reports: dict[str, Report] = {}
    cancelled: bool = False

    def state(self, utc: float) -> State:
        if self.cancelled:
            return "cancelled"
        return "scheduled" if utc < self.start else "running" if utc < self.order.end.timestamp() else "done"

    def is_closed_at(self, station: str) -> bool:
        return station in self.reports and self.reports[station].state in ("done", "cancelled", "refused")


class FeederTasks:
    def __init__(
        self,
        registry: StationRegistry,
        bus: Bus,
        clock: Clock,
        state: Mapping[str, object],
        keep: Callable[[Mapping[str, object]], Awaitable[None]],
    ) -> None:
        self._registry, self._bus, self._clock, self._keep = registry, bus, clock, keep
        stored = state.get(_KEY)
        found = map(FeederTask.model_validate, stored if isinstance(stored, list) else ())
        self.tasks = {task.order.id: task for task in found}
        self._heard, self._unsaved = asyncio.Event(), False
        registry.listen(TOPIC, Report, self._on_report)

    async def submit(self, order: Order) -> tuple[FeederTask, bool]:
        """Returns the task and whether it is new, once the stations have answered. Raises ValueError."""
        if known := self.tasks.get(order.id):
            if known.order != order:
                raise TaskConflictError("another task has this id: cancel it, and use a new id")
            return known, False
        utc = self._clock.utc()
        start, end = order.span(utc)
        task = FeederTask(order=order, start=start, parts=split(order, self._means(start, end)))
        self._make_room(utc)
        self.tasks[order.id] = task
        await self._pass_on(task, lambda station: station in task.reports)
        return task, True

    async def cancel(self, task: FeederTask) -> None:
        if task.state(self._clock.utc()) != "done":
            task.cancelled = True
            await self._pass_on(task, task.is_closed_at)

    async def run(self) -> None:
        asked = self._clock.mono()
        while True:
            news = self._clock.mono() - asked >= max(_NEWS_S, _ANSWER_S * self._clock.speed)
            asked = self._clock.mono() if news else asked
            for task in self.tasks.values():
                self._send(task, news)
            if self._unsaved:
                await self._save()
            await asyncio.sleep(_REPEAT_S)

    def _means(self, start: float, end: float) -> dict[str, Means]:
        return {
            name: Means(
                *station.settings.limits_kw,
                *bounds_kw(station.envelope, start, end),
                self._registry.present(station),
            )
            for name, station in self._registry.stations.items()
        }

    def _make_room(self, utc: float) -> None:
        if len(self.tasks) >= MOST_TASKS:
            over = [name for name, task in self.tasks.items() if task.state(utc) in ("done", "cancelled")]
            if not over:
                raise TaskConflictError(f"there are already {MOST_TASKS} open tasks")
            del self.tasks[over[0]]

    async def _pass_on(self, task: FeederTask, answered: Callable[[str], bool]) -> None:
        await self._save()
        self._send(task, news=False)
        present = [
            name for name, station in self._registry.stations.items() if self._registry.present(station)
        ]
        deadline = asyncio.get_running_loop().time() + _ANSWER_S
        while not all(answered(name) for name in present if name in task.parts):
            if (left_s := deadline - asyncio.get_running_loop().time()) <= 0:
                return
            await Clock().wait(self._heard, left_s)

    def _send(self, task: FeederTask, news: bool) -> None:
        """A station answers a repeated order with the task's present state, and changes nothing."""
        utc = self._clock.utc()
        if not self._bus.connected or utc > task.order.end.timestamp() + _LATE_S:
            return
        for name, part in task.parts.items():
            station = self._registry.stations.get(name)
            if station is None or not self._registry.present(station) or task.is_closed_at(name):
                continue
            if task.cancelled:
                self._bus.publish(topics.down(name, TOPIC), Cancellation(id=part.id))
            elif name not in task.reports or (news and utc > task.start - 86_400):
                self._bus.publish(topics.down(name, TOPIC), part)

    def _on_report(self, station: StationState, report: Report) -> None:
        name, task = station.settings.id, self.tasks.get(report.id or "")
        if task and name in task.parts:
            before, task.reports[name] = task.reports.get(name), report
            self._unsaved |= before is None or before.state != report.state
            self._heard.set()

    async def _save(self) -> None:
        self._unsaved = False
        await self._keep({_KEY: [task.model_dump(mode="json") for task in self.tasks.values()]})
