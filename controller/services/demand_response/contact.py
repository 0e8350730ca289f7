"""The grid operator's contact, as for the German section 14a limit."""

import math

from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.task import Task
from controller.services.demand_response.tasks import TaskList
from controller.site.demand_response import Contact
from controller.site.limits import Cap, Cause, Reason
from drivers.clock import Now
from drivers.devices import ContactReading

DEVICE = "contact"
STALE_S = 10.0


class ContactWatch:
    """The cap holds unless a fresh reading shows the contact open. Each closing is recorded as a task."""

    def __init__(self, station: StationView, task_list: TaskList, settings: Contact, now: Now) -> None:
        self._station, self._task_list, self._limit_kw = station, task_list, settings.import_limit_kw
        self.state = ""
        self.step(now)

    def step(self, now: Now) -> bool:
        """Returns whether the contact's state has changed."""
        reading, state = self._station.last_reading(DEVICE), "unreadable"
        if isinstance(reading, ContactReading) and now.mono - reading.at <= STALE_S:
            state = "closed" if reading.closed else "open"
        if state == self.state:
            return False
        self.state = state
        cap = Cap(-math.inf, math.inf, Reason(Cause.GRID_OPERATOR, f"contact {state}"), self._limit_kw)
        self._station.set_caps(DEVICE, [] if state == "open" else [cap])
        records = [task for task in self._task_list.open(now.utc) if task.source == "contact"]
        if state == "open" and records:
            self._task_list.change(now, cancel=records)
        elif state == "closed" and not records:
            task = Task(f"contact-{now.utc:.1f}", "contact", "cap", now.utc, math.inf)
            task.import_limit_kw = self._limit_kw
            self._task_list.change(now, add=[task])
        return True
