"""The part of `Station` that demand response may use. `Station` documents each member."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from controller.chargers.connector import Connector
from controller.ledger.quarter import Quarter
from controller.ledger.quarter_meter import Flows
from controller.ledger.session import Session
from controller.planning.job import Job
from controller.planning.plan import Plan
from controller.planning.situation import Situation
from controller.services.base_view import BaseView
from controller.site.limits import Cap, Goal
from drivers.charger import Outlet
from drivers.clock import Now
from drivers.devices import Reading
from drivers.series import Series


class StationView(BaseView, Protocol):
    # What it reads.

    @property
    def connectors(self) -> Mapping[Outlet, Connector]: ...

    @property
    def running_sessions(self) -> Mapping[Outlet, Session]: ...

    @property
    def flows(self) -> Flows | None: ...

    @property
    def plan(self) -> Plan | None: ...

    @property
    def series(self) -> Mapping[str, Series]: ...

    def all_caps(self) -> Sequence[Cap]: ...

    def price_per_kwh(self, utc: float) -> float: ...

    def last_reading(self, device: str) -> Reading | None: ...

    def stored_quarters(self, since: float, until: float) -> Sequence[Quarter]: ...

    def situation(self, now: Now) -> Situation: ...

    def planning_job(self, situation: Situation) -> Job: ...

    # What it sets.

    def set_caps(self, source: str, caps: Sequence[Cap]) -> None: ...

    def set_goals(self, source: str, goals: Sequence[Goal]) -> None: ...

    def set_series(self, name: str, series: Series) -> None: ...

    def replan(self) -> None: ...

    def amend(self, session: Session) -> None: ...
