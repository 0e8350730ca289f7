"""Demand response as a service of the station daemon."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable

from pydantic import ValidationError

from controller.planning.plan import Plan
from controller.planning.solving import make_plan
from controller.services.demand_response.contact import ContactWatch
from controller.services.demand_response.recruiter import Recruiter
from controller.services.demand_response.reports import report_of
from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.task import Source, Task
from controller.services.demand_response.tasks import TaskConflictError, TaskError, TaskList
from controller.services.reservations.service import ReservationService
from drivers.clock import Clock
from drivers.devices import ContactReading
from drivers.mqtt import tasks, topics
from drivers.mqtt.bus import Bus, Delivery
from drivers.mqtt.tasks import Cancellation, Invitation, Order, Report
from drivers.webhook import Webhook
from drivers.worker import Worker, WorkerError

log = logging.getLogger(__name__)

_STEP_S = 1.0
_MOST_UNANSWERED = 100


class ResponseService:
    """Takes tasks from REST, MQTT, OpenADR and the grid operator's contact, and reports on them.

    `wake` makes the guard tick, and `flush` puts the ledger on disk.
    """

    def __init__(
        self,
        station: StationView,
        reservations: ReservationService,
        worker: Worker,
        bus: Bus | None,
        clock: Clock,
        wake: Callable[[], None],
        flush: Callable[[], Awaitable[object]],
    ) -> None:
        self._station, self._reservations, self._worker, self._bus = station, reservations, worker, bus
        self._clock, self._wake, self._flush = clock, wake, flush
        self._id, settings, now = station.site.site.id, station.site.demand_response, clock.now()
        self.task_list = TaskList(station, now)
        self.contact = settings.contact and ContactWatch(station, self.task_list, settings.contact, now)
        terms = settings.recruitment
        self.recruiter = (
            Recruiter(station, self.task_list, reservations.schedule, terms, now) if terms else None
        )
        #: By name, for the daemon to run.
        self.services: dict[str, Callable[[], Awaitable[None]]] = {"demand response": self._run}
        #: Tasks that came by MQTT, and are yet to be answered. One trial plan is made at a time.
        self._unanswered: asyncio.Queue[Task] = asyncio.Queue(_MOST_UNANSWERED)
        self._trial = asyncio.Lock()
        if settings.openadr:
            from controller.services.demand_response.openadr import OpenAdrLink

            self.services["OpenADR"] = OpenAdrLink(station, self.task_list, settings.openadr, clock, wake).run
        if self.recruiter and terms and terms.webhook:
            webhook = Webhook(terms.webhook, self._webhook_done)
            self.recruiter.watchers.append(webhook.send)
            self.services["invitations"] = webhook.run
        if bus:
            bus.subscribe(topics.down(self._id, tasks.TOPIC), self._on_order)
            self.task_list.watchers.append(lambda task: self._publish(self.report(task)))
            self.services["task answers"] = self._answer_orders
            if self.recruiter:
                self.recruiter.watchers.append(self._publish)
        self._warn_of_real_endpoints()

    def _warn_of_real_endpoints(self) -> None:
        site = self._station.site
        settings, terms = site.demand_response, site.demand_response.recruitment
        endpoints = {
            "contact": settings.contact,
            "openadr": settings.openadr,
            "webhook": terms and terms.webhook,
        }
        real = [name for name, endpoint in endpoints.items() if endpoint]
        if real and any(charger.simulated for charger in site.chargers):
            log.warning("chargers are simulated, but demand response uses the REAL %s", ", ".join(real))

    def observe(self, event: object) -> None:
        if isinstance(event, ContactReading) and self.contact and self.contact.step(self._clock.now()):
            self._wake()

    def report(self, task: Task) -> Report:
        return report_of(task, self._clock.utc(), self.task_list.plan)

    def submit(self, order: Order, source: Source) -> tuple[Task, bool]:
        """In force at once. Returns the task, and whether it is new. Raises TaskError."""
        submitted = self.task_list.submit(order, source, self._clock.now())
        self._wake()
        return submitted

    def cancel(self, task: Task) -> None:
        if task.source == "contact":
            raise TaskConflictError("only the contact itself ends this task")
        self.task_list.change(self._clock.now(), cancel=[task])
        self._wake()

    async def answer(self, task: Task) -> Report:
        """The task's report, once the task is on disk and a plan shows how much the site can deliver."""
        await self._flush()
        return report_of(task, self._clock.utc(), await self._plan_with(task))

    async def preview(self, order: Order) -> Report:
        """The answer that an order would get. Raises TaskError."""
        task = self.task_list.draft(order, "rest", self._clock.now())
        return report_of(task, self._clock.utc(), await self._plan_with(task))

    async def booked(self) -> None:
        """Call after a change to a recruit's booking."""
        self._reservations.wake()
        await self._flush()

    async def _plan_with(self, task: Task) -> Plan | None:
        async with self._trial:
            now = self._clock.now()
            if not task.is_open(now.utc):
                return None
            if self.task_list.tasks.get(task.id) is task and (plan := self.task_list.plan):
                return plan
            deadline_s = self._station.site.planner.deadline_s
            try:
                return await self._worker.run(
                    make_plan, self.task_list.trial(task, now), deadline_s=deadline_s
                )
            except WorkerError:
                return None

    async def _run(self) -> None:
        try:
            while True:
                now = self._clock.now()
                self.task_list.step(now)
                if self.contact and self.contact.step(now):
                    self._wake()
                if self.recruiter:
                    self.recruiter.step(now)
                await self._clock.sleep(_STEP_S)
        finally:
            self.task_list.save(self._clock.now())

    def _on_order(self, delivery: Delivery) -> None:
        """Take an order or a cancellation from MQTT.

        A retained message is ignored: it is from some earlier time, and may have been withdrawn since.
        """
        if delivery.retained or not delivery.payload:
            return
        name = None
        try:
            fields = _object_of(delivery.payload)
            name = ascii(fields["id"]).strip("'")[:200] if "id" in fields else None
            if "cancel" not in fields:
                task, _ = self.submit(Order.model_validate_json(delivery.payload), "mqtt")
            elif found := self.task_list.tasks.get(Cancellation.model_validate(fields).id):
                self.cancel(task := found)
            else:
                raise TaskError("there is no such task")
        except ValidationError as error:
            first = error.errors()[0]
            cause = f"{'.'.join(map(str, first['loc']))[:200] or 'order'}: {first['msg']}"
            self._publish(Report(id=name, state="refused", detail=cause[:1000]))
        except TaskError as error:
            self._publish(Report(id=name, state="refused", detail=str(error)))
        else:
            if not self._unanswered.full():
                self._unanswered.put_nowait(task)

    async def _answer_orders(self) -> None:
        while True:
            self._publish(await self.answer(await self._unanswered.get()))

    def _publish(self, message: Report | Invitation) -> None:
        topic = tasks.TOPIC if isinstance(message, Report) else tasks.INVITATION_TOPIC
        if self._bus and self._bus.connected:
            self._bus.publish(topics.up(self._id, topic), message)

    def _webhook_done(self, problem: str | None) -> None:
        self._station.alarms.set("webhook", problem and f"an invitation did not reach the webhook: {problem}")


def _object_of(payload: bytes) -> dict[str, object]:
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise TaskError("the payload is not a JSON object")
    return fields
