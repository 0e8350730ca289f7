"""Feeder-wide demand-response tasks."""

from datetime import UTC, datetime

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, Field

from coordinator.daemon import Coordinator
from coordinator.demand_response.tasks import FeederTask, TaskConflictError
from drivers.mqtt.tasks import Kind, Order, Report, State


class Share(BaseModel):
    station: str
    goal_kw: float | None
    import_limit_kw: float | None
    export_limit_kw: float | None
    report: Report | None = Field(description="The station's latest; null until it has answered")


class TaskView(BaseModel):
    id: str
    kind: Kind
    state: State
    start: datetime
    end: datetime
    goal_kw: float | None
    import_limit_kw: float | None
    export_limit_kw: float | None
    #: Sums over the stations that have reported.
    deliverable_kw: float | None
    response_kwh: float | None
    stations: list[Share]


def _sum(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(sum(known), 3) if known else None


def _view(task: FeederTask, utc: float) -> TaskView:
    amounts, reports = {"goal_kw", "import_limit_kw", "export_limit_kw"}, task.reports.values()
    return TaskView(
        **task.order.model_dump(include={"id", "kind", "end", *amounts}),
        state=task.state(utc),
        start=datetime.fromtimestamp(int(task.start), UTC),
        deliverable_kw=_sum([one.deliverable_kw for one in reports]),
        response_kwh=_sum([one.settlement.response_kwh for one in reports if one.settlement]),
        stations=[
            Share(station=name, report=task.reports.get(name), **part.model_dump(include=amounts))
            for name, part in task.parts.items()
        ],
    )


def router(coordinator: Coordinator) -> APIRouter:
    routes = APIRouter(tags=["Demand response"], prefix="/api/tasks")
    service, clock = coordinator.tasks, coordinator.clock

    def find(task_id: str) -> FeederTask:
        if task := service.tasks.get(task_id):
            return task
        raise HTTPException(404, "there is no such task")

    @routes.get("")
    async def list_tasks() -> list[TaskView]:
        """The latest first."""
        return [_view(task, clock.utc()) for task in reversed(service.tasks.values())]

    @routes.post("", status_code=201)
    async def add_task(order: Order, response: Response) -> TaskView:
        """Splits the task, and waits up to 10 s for the stations to say what they can deliver."""
        try:
            task, new = await service.submit(order)
        except ValueError as error:
            raise HTTPException(409 if isinstance(error, TaskConflictError) else 422, str(error)) from None
        response.status_code = 201 if new else 200
        return _view(task, clock.utc())

    @routes.get("/{task_id}")
    async def show_task(task_id: str) -> TaskView:
        return _view(find(task_id), clock.utc())

    @routes.delete("/{task_id}")
    async def cancel_task(task_id: str) -> TaskView:
        await service.cancel(task := find(task_id))
        return _view(task, clock.utc())

    return routes
