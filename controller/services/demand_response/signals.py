"""Turns an OpenADR server's events into the station's tasks and prices."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller.services.demand_response.reports import LAST_MOMENT, moment
from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.task import Task
from controller.services.demand_response.tasks import MOST_OPEN, TaskError, TaskList
from drivers.clock import DAY_S, Now
from drivers.feeds.feed import from_json, to_json
from drivers.mqtt.tasks import Order
from drivers.openadr.events import PRICES, Event, Signal, Span
from drivers.openadr.settings import OpenAdrSettings
from drivers.series import Series

#: Tasks are made this far ahead, and leave room for those of other sources.
AHEAD_S, MOST_TASKS = 2 * DAY_S, MOST_OPEN - 100
_SERIES = {Signal.PRICE: "price", Signal.EXPORT_PRICE: "export_price"}
Found = Sequence[tuple[Event, Span]]


def _origin(event_id: str) -> str:
    return hashlib.sha256(event_id.encode(errors="replace")).hexdigest()[:12]


class Signals:
    """Keeps tasks and prices in step with the events.

    A price series that `[feeds]` supplies is left alone.
    """

    def __init__(self, station: StationView, task_list: TaskList, settings: OpenAdrSettings) -> None:
        self._station, self._task_list, self._settings = station, task_list, settings
        feeds = station.site.feeds
        self._series = {signal: name for signal, name in _SERIES.items() if getattr(feeds, name) is None}
        for name in self._series.values():
            if series := from_json(station.ledger.get(f"openadr:{name}")):
                station.set_series(name, series)

    def follow(self, found: Found, problems: dict[str, str], now: Now) -> None:
        """Add and withdraw tasks to match the events, and update the prices.

        An event that is listed in `problems` keeps the tasks that it had. New problems are added to
        `problems`.
        """
        wanted = dict(self._wanted(found, problems, now.utc))
        kept = {_origin(name) for name in problems}
        own = [task for task in self._task_list.tasks.values() if task.source == "openadr"]
        withdrawn = [
            task
            for task in own
            if task.is_open(now.utc) and task.key not in wanted and task.key.partition(" ")[0] not in kept
        ]
        for task in withdrawn:
            task.key = ""  # it may come back; one that the operator cancelled may not
        room = MOST_TASKS - sum(task.is_open(now.utc) for task in own) + len(withdrawn)
        known, added = {task.key for task in own}, list[Task]()
        for key in sorted(wanted.keys() - known, key=lambda key: (wanted[key][1].start, key)):
            event, span, terms = wanted[key]
            try:
                if len(added) >= room:
                    raise TaskError(f"only the first {MOST_TASKS} intervals are taken for now")
                added.append(self._task(event, span, terms, key, now))
            except TaskError as error:
                problems[event.id] = str(error)
            except ValidationError:
                problems[event.id] = f"{span.signal}: an interval makes no task"
        if added or withdrawn:
            self._task_list.change(now, added, withdrawn)
        for signal, name in self._series.items():
            self._price(name, [span for _, span in found if span.signal is signal], bool(problems), now.utc)

    def _wanted(
        self, found: Found, problems: dict[str, str], utc: float
    ) -> Iterator[tuple[str, tuple[Event, Span, dict[str, Any]]]]:
        # A start in the past shifts as the server deletes past events, so begun tasks are matched without it.
        tasks = self._task_list.tasks.values()
        begun = {task.key.rpartition(" from ")[0]: task.key for task in tasks if task.start <= utc}
        for event, whole in found:
            if whole.end < utc + 1 or whole.signal in PRICES:
                continue
            if whole.signal is Signal.SIMPLE and whole.value and not self._settings.simple_limits_kw:
                problems[event.id] = "SIMPLE: the site file has no simple_limits_kw"
            elif terms := self._terms(whole):
                for span in [whole] if terms["kind"] == "cap" else _days(whole, utc):
                    key = f"{_origin(event.id)} {span.signal} {span.end} {sorted(terms.items())}"
                    fresh = f"{key} from {span.start}"
                    yield begun.get(key, fresh) if span.start <= utc else fresh, (event, span, terms)

    def _terms(self, span: Span) -> dict[str, Any] | None:
        settings, value = self._settings, span.value
        paid = {"subsidy_per_kwh": settings.subsidy_per_kwh, "penalty_per_kwh": settings.penalty_per_kwh}
        match span.signal:
            case Signal.IMPORT_LIMIT:
                return {"kind": "cap", "import_limit_kw": value}
            case Signal.EXPORT_LIMIT:
                return {"kind": "cap", "export_limit_kw": value}
            case Signal.SIMPLE if value and settings.simple_limits_kw:
                return {"kind": "cap", "import_limit_kw": settings.simple_limits_kw[int(value) - 1]}
            case Signal.SETPOINT:
                return {"kind": "setpoint", "import_kw": value} | paid
            case Signal.RELATIVE_SETPOINT if value:
                raises = value > 0 and settings.relative_setpoint == "raises"
                return {"kind": "valley_filling" if raises else "peak_shaving", "goal_kw": abs(value)} | paid
        return None

    def _task(self, event: Event, span: Span, terms: dict[str, Any], key: str, now: Now) -> Task:
        serial = hashlib.sha256(f"{key} {now}".encode()).hexdigest()[:8]
        name = f"openadr-{re.sub(r'[^A-Za-z0-9_-]', '_', event.id)[:40]}-{serial}"
        start, end = moment(max(span.start, now.utc)), moment(min(span.end, LAST_MOMENT))
        task = self._task_list.draft(Order(id=name, start=start, end=end, **terms), "openadr", now)
        task.key, task.end = key, span.end
        return task

    def _price(self, name: str, spans: Sequence[Span], doubtful: bool, utc: float) -> None:
        """Update a price series. Past prices are kept.

        If `doubtful`, future prices are kept too, since an event that is now unreadable may have given them.
        """
        old, until = self._station.series.get(name), utc + AHEAD_S
        if old is None and not spans:
            return
        kept_until = math.inf if doubtful else utc // 3600 * 3600
        since, until = (utc // DAY_S - 2) * DAY_S, (until // DAY_S + 1) * DAY_S
        moments = [at for span in spans for at in (span.start, span.end)]
        edges = np.unique(np.clip([since, until, *moments, *(old.edges if old else ())], since, until))
        values = np.where(edges[:-1] < kept_until, old.means(edges), np.nan) if old else edges[1:] * np.nan
        for span in reversed(spans):
            values[edges.searchsorted(span.start) : edges.searchsorted(span.end)] = span.value
        series = Series(edges, values.round(9))
        if old is None or not np.array_equal(old.means(edges).round(9), series.values, equal_nan=True):
            self._station.set_series(name, series)
            self._station.ledger.put(f"openadr:{name}", to_json(series, utc))


def _days(span: Span, utc: float) -> list[Span]:
    """A goal of more than a day becomes one task for each UTC day."""
    if span.end - span.start <= DAY_S:
        return [span]
    midnights = np.arange(max(span.start, utc) // DAY_S * DAY_S, min(span.end, utc + AHEAD_S), DAY_S).tolist()
    return [span._replace(start=max(span.start, at), end=min(span.end, at + DAY_S)) for at in midnights]
