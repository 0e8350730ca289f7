"""What a replay plays: the site as the controller sees it, and each session on a connector."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from controller.site.file import Charger, GridMeter, Pv, Site
from controller.site.tariff import Tariff, overlay, quarter_edges
from drivers.charger import Outlet
from drivers.files.sessions import RecordedSession
from drivers.series import Array, Series
from stationd.replay.choices import Inputs

#: More than this many cars at once is a misread file, not a site.
MOST_CHARGERS = 5000
#: The longest that a replay keeps a plan.
PLAN_LIFE_S = 3600.0


@dataclass(frozen=True)
class Scenario:
    site: Site
    start: float
    end: float  # of the days asked for
    inputs: Inputs
    sessions: tuple[RecordedSession, ...]
    outlets: tuple[Outlet | None, ...]  # for each session; None if every connector was taken
    history: tuple[RecordedSession, ...]
    series: Mapping[str, Series]  # "price", "load" and "pv", as they really were
    warnings: tuple[str, ...]

    @property
    def last(self) -> float:
        """When the last car has left."""
        return max([self.end, *(session.departure for session in self.sessions)])

    @property
    def tariff(self) -> Tariff:
        return self.site.tariff or Tariff()

    @property
    def chargers(self) -> dict[str, Charger]:
        return {charger.id: charger for charger in self.site.chargers}

    def power_kw(self, name: str, edges: Array) -> Array:
        """The building's load or the PV's output in each interval; 0 where there is none."""
        return np.maximum(overlay(np.zeros(len(edges) - 1), self.series.get(name), edges), 0)

    def steps(self) -> Array:
        """Every quarter-hour, and every moment at which the load or the PV changes."""
        last = self.last
        edges = [self.series[name].edges.round() for name in ("load", "pv") if name in self.series]
        moments = np.unique(np.concatenate([quarter_edges(self.start, last), *edges]))
        return np.append(moments[(moments >= self.start) & (moments < last)], last)

    def rated_kw(self, charger: Charger) -> float:
        """From the grid."""
        voltage_v = self.site.site.voltage_v
        return charger.rated_a(voltage_v) * charger.phases * voltage_v / 1000

    def statement(self, session: RecordedSession) -> tuple[float | None, float | None]:
        """The energy and departure that the controller is told."""
        if self.inputs is Inputs.TRUE:
            return session.energy_kwh, session.departure
        return (
            (session.stated_kwh, session.stated_departure) if self.inputs is Inputs.STATED else (None, None)
        )


def efficiency(charger: Charger) -> float:
    return charger.efficiency if charger.kind == "dc" else 1.0


def scenario_of(
    site: Site,
    sessions: Sequence[RecordedSession],
    first_day: date,
    days: int,
    inputs: Inputs,
    series: Mapping[str, Series],
) -> Scenario:
    """Raises ValueError if the sessions do not fit any site."""
    start, end = (
        datetime.combine(first_day + timedelta(offset), time(), site.site.zone).timestamp()
        for offset in (0, days)
    )
    ordered = sorted(sessions, key=lambda one: (one.arrival, one.id))
    played = tuple(_in_whole_seconds(one) for one in ordered if start <= one.arrival < end)
    bays = _Bays(site)
    outlets = tuple(bays.take(session) for session in played)
    # How a car that is still there at the start will end is not known yet.
    history = tuple(one for one in ordered if one.departure <= start)
    warnings = tuple(f"{count:,} sessions {what}" for what, count in bays.oddities.items())
    ideal = _ideal(site, list(bays.chargers.values()), series)
    return Scenario(ideal, start, end, inputs, played, outlets, history, series, warnings)


def _in_whole_seconds(session: RecordedSession) -> RecordedSession:
    arrival = session.arrival // 1
    return replace(session, arrival=arrival, departure=max(session.departure // 1, arrival + 1))


class _Bays:
    """Finds each session a connector, from the sessions before it alone."""

    def __init__(self, site: Site) -> None:
        self._listed = bool(site.chargers)
        self._default = None if self._listed else site.with_chargers(["default"]).chargers[0]
        self.chargers = {charger.id: charger for charger in site.chargers}
        #: The connectors behind each of the file's charger ids. None stands for any other id.
        self._outlets: dict[str | None, list[Outlet]] = {one.id: _outlets_of(one) for one in site.chargers}
        self._outlets[None] = [outlet for one in site.chargers for outlet in _outlets_of(one)]
        self._free_at: dict[Outlet, float] = {}
        self.oddities: Counter[str] = Counter()

    def take(self, session: RecordedSession) -> Outlet | None:
        name = session.charger
        if self._listed and name not in self._outlets:
            self.oddities["name a charger that the site file does not list, and took any free one"] += 1
            name = None
        outlets = self._outlets.setdefault(name, [])
        outlet = next((one for one in outlets if self._free_at.get(one, 0) <= session.arrival), None)
        if outlet is None and self._listed and name is None:
            self.oddities["found every connector taken, and got nothing"] += 1
            return None
        if outlet is None:
            if outlets and name is not None:
                self.oddities["overlap another on their charger, which was given one more connector"] += 1
            outlets += (added := self._add(self._default or self.chargers[outlets[0].charger]))
            outlet = added[0]
        self._free_at[outlet] = session.departure
        return outlet

    def _add(self, like: Charger) -> list[Outlet]:
        if len(self.chargers) >= MOST_CHARGERS:
            raise ValueError(f"the sessions need more than {MOST_CHARGERS:,} chargers")
        # No site file can hold this id, as it ends in a space.
        charger = like.model_copy(update={"id": f"{len(self.chargers)} "})
        self.chargers[charger.id] = charger
        return _outlets_of(charger)


def _outlets_of(charger: Charger) -> list[Outlet]:
    return [Outlet(charger.id, number) for number in range(1, charger.connectors + 1)]


def _ideal(site: Site, chargers: list[Charger], series: Mapping[str, Series]) -> Site:
    """The site with the devices that a replay has. No link fails, so nothing is held back for that."""
    loses = any(charger.kind == "dc" for charger in chargers)
    metered = bool(site.battery) or "load" in series or "pv" in series or loses
    update = {
        "chargers": tuple(charger.model_copy(update={"failsafe_current_a": 0.0}) for charger in chargers),
        "circuits": tuple(circuit.model_copy(update={"meter": None}) for circuit in site.circuits),
        "meter": GridMeter(worst_case_load_kw=0.0) if metered else None,
        "pv": Pv(rated_kw=1e6) if "pv" in series else None,
        "ocpp": site.ocpp.model_copy(update={"free_vend": True}),
        "planner": site.planner.model_copy(update={"interval_s": PLAN_LIFE_S}),
        "tariff": site.tariff or (Tariff() if "price" in series else None),
    }
    return site.model_copy(update=update)
