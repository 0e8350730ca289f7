"""Demand-response tasks, and the drivers who were recruited for them."""

import contextlib
from collections.abc import Iterator
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel

from controller.services.demand_response.task import Task
from controller.services.demand_response.tasks import MOST_CLOSED, TaskConflictError, TaskError
from controller.web.context import Context
from controller.web.routes.invitations import RecruitView, recruit_view
from drivers.mqtt.tasks import Invitation, Order, Report

_RECRUITS_SHOWN = 50


class Statement(Report):
    recruits: list[RecruitView]


class Overview(BaseModel):
    #: The open ones by their start, and then the closed ones, latest first.
    tasks: list[Report]
    #: "open", "closed" or "unreadable". None: the site has no contact.
    contact: str | None
    invitation: Invitation | None
    recruits: list[RecruitView]


@contextlib.contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except TaskError as error:
        raise HTTPException(409 if isinstance(error, TaskConflictError) else 422, str(error)) from None


def router(context: Context) -> APIRouter:
    routes = APIRouter(tags=["Demand response"], prefix="/api/tasks")
    service, clock = context.daemon.response, context.daemon.clock
    recruiter = service.recruiter

    def find(task_id: str) -> Task:
        if task := service.task_list.tasks.get(task_id):
            return task
        raise HTTPException(404, "there is no such task")

    @routes.get("")
    async def list_tasks(closed: Annotated[int, Query(ge=0, le=MOST_CLOSED)] = 20) -> Overview:
        """All open tasks, and the latest `closed` ones."""
        utc = clock.utc()
        tasks = sorted(service.task_list.tasks.values(), key=lambda task: task.start)
        over = sorted((task for task in tasks if not task.is_open(utc)), key=lambda task: -task.end)
        recruits = list(recruiter.recruits.all.values())[: -_RECRUITS_SHOWN - 1 : -1] if recruiter else []
        return Overview(
            tasks=[
                service.report(task) for task in (*(one for one in tasks if one.is_open(utc)), *over[:closed])
            ],
            contact=service.contact.state if service.contact else None,
            invitation=recruiter.invitation if recruiter else None,
            recruits=[recruit_view(context, one) for one in recruits],
        )

    @routes.post("", status_code=201)
    async def add_task(order: Order, response: Response) -> Report:
        """In force at once. The answer says how much the site can deliver; to a repeated order it is 200."""
        with _refusals():
            task, new = service.submit(order, "rest")
        response.status_code = 201 if new else 200
        context.changed()
        return await service.answer(task)

    @routes.post("/preview")
    async def preview_task(order: Order) -> Report:
        """How much the site could deliver. Nothing is changed."""
        with _refusals():
            return await service.preview(order)

    @routes.get("/{task_id}")
    async def settlement(task_id: str) -> Statement:
        """The task's settlement so far, with what each driver is owed."""
        task, recruits = find(task_id), recruiter.recruits.all.values() if recruiter else ()
        own = [recruit_view(context, one) for one in recruits if one.task == task.id]
        return Statement(**dict(service.report(task)), recruits=own)

    @routes.delete("/{task_id}")
    async def cancel_task(task_id: str) -> Report:
        """What has run of it is settled as usual."""
        with _refusals():
            service.cancel(task := find(task_id))
        context.changed()
        return await service.answer(task)

    return routes
