"""The station as an OpenADR VEN: polls for events, and sends the reports that they ask for."""

import asyncio
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from controller.services.demand_response.signals import AHEAD_S, Signals
from controller.services.demand_response.station_view import StationView
from controller.services.demand_response.tasks import TaskList
from drivers.clock import DAY_S, QUARTER_S, Clock
from drivers.openadr import reports
from drivers.openadr.client import Client, ServerError, open_http
from drivers.openadr.events import Event, Reader
from drivers.openadr.reports import Figure
from drivers.openadr.settings import OpenAdrSettings
from drivers.openadr.timeline import in_force
from drivers.series import Series

_REPORTS_PER_POLL, _PROBLEMS_SHOWN = 20, 3
#: In real seconds, for a fast clock.
_LEAST_GAP_S = 0.2
#: Wait this long after an interval ends, so that its last second is metered before it is reported.
_CLOSING_S = 2.0


class OpenAdrLink:
    """While the server cannot be reached, the tasks and prices that it gave stay in force."""

    def __init__(
        self,
        station: StationView,
        task_list: TaskList,
        settings: OpenAdrSettings,
        clock: Clock,
        wake: Callable[[], None],
    ) -> None:
        self._station, self._task_list, self._settings, self._clock = station, task_list, settings, clock
        self._wake, site = wake, station.site
        currency = site.tariff.currency if site.tariff else None
        self._reader = Reader(settings, settings.ven_name or site.site.id, currency)
        self._signals = Signals(station, task_list, settings)

    async def run(self) -> None:
        async with await asyncio.to_thread(open_http, self._settings) as http:
            client = Client(self._settings, http)
            while True:
                problem = None
                try:
                    await self.poll(client)
                except (ServerError, ValueError) as error:
                    problem = f"OpenADR: {error}"
                self._station.alarms.set("openadr", problem)
                await asyncio.sleep(max(_LEAST_GAP_S, self._clock.real_s(self._settings.poll_s)))

    async def poll(self, client: Client) -> None:
        programs, events = await client.programs(), await client.events()
        utc, anchors = self._clock.utc(), self._station.ledger.get("openadr:anchors", {})
        reading = await asyncio.to_thread(self._reader.read, events, programs, utc, anchors)
        problems = reading.problems
        found = await asyncio.to_thread(in_force, reading.events, utc - DAY_S, utc + AHEAD_S, problems)
        self._keep("openadr:anchors", reading.anchors)
        self._signals.follow(found, problems, self._clock.now())
        self._wake()
        try:
            await self._report(client, reading.events, problems)
        finally:
            shown = "; ".join(f"{name!r}: {text}" for name, text in list(problems.items())[:_PROBLEMS_SHOWN])
            text = f"OpenADR: {len(problems)} of the events cannot be followed in full: {shown}"
            self._station.alarms.set("openadr:events", text if problems else None)

    async def _report(self, client: Client, events: Sequence[Event], problems: dict[str, str]) -> None:
        """Send the reports that are due. One that the server refuses is not sent again."""
        names = {event.id for event in events} | problems.keys()
        stored = self._station.ledger.get("openadr:reported", {})
        sent = {key: until for key, until in stored.items() if key.rpartition(" ")[0] in names}
        asked = [(event, index, one) for event in events for index, one in enumerate(event.requests)]
        utc, budget = self._clock.utc() - _CLOSING_S, _REPORTS_PER_POLL
        for event, index, request in asked:
            key = f"{event.id} {index}"
            try:
                reports.unit_of(request)
                windows = reports.latest_due(event, request, utc)
                if not budget or not windows or sent.get(key) == windows[-1].end:
                    continue
                budget -= 1
                figure_of = partial(_figure, self._sources(request.historical, windows[0].start))
                name, version = self._reader.ven_name, self._settings.version
                await client.report(reports.report_body(event, request, windows, figure_of, name, version))
            except ValueError as error:
                problems[event.id] = str(error)
                continue
            except ServerError as error:
                if error.status not in (400, 403, 404, 409, 422):
                    raise
                problems[event.id] = f"its report was refused: {error}"
            sent[key] = windows[-1].end if windows else None
            self._keep("openadr:reported", sent)

    def _sources(self, historical: bool, since: float) -> list[tuple[Series, str]]:
        """The series that can give the site's import, best first, each with its OpenADR data quality."""
        if not historical:
            plan = self._station.plan
            return [(Series(plan.edges, plan.import_kw), "OK")] if plan else []
        sources = [(self._task_list.measured(), "OK")]
        stored = self._station.stored_quarters(since - QUARTER_S, self._clock.utc() - QUARTER_S)
        if import_kw := {one.start: one.import_kw for one in stored if one.load_kw is not None}:
            edges = np.arange(min(import_kw), max(import_kw) + 2 * QUARTER_S, QUARTER_S)
            values = np.array([import_kw.get(start, math.nan) for start in edges[:-1]])
            sources.append((Series(edges, values), "ESTIMATED"))
        return sources

    def _keep(self, key: str, value: object) -> None:
        if value != self._station.ledger.get(key, {}):
            self._station.ledger.put(key, value)


def _figure(sources: Sequence[tuple[Series, str]], start: float, end: float) -> Figure:
    """The mean import over an interval, from the first source that covers all of it.

    If none does, it is estimated from the first source that covers a part.
    """
    edges, partly = np.linspace(start, end, min(int((end - start) // 60), 1440) + 2), None
    for series, quality in sources:
        means_kw = series.means(edges)
        if not np.isnan(means_kw).any():
            return Figure(float(means_kw.mean()), quality)
        if partly is None and not np.isnan(means_kw).all():
            partly = Figure(float(np.nanmean(means_kw)), "ESTIMATED")
    return partly or Figure(0.0, "MISSING")
