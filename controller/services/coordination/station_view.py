"""The part of `Station` that feeder coordination may use. `Station` documents each member."""

from collections.abc import Sequence
from typing import Protocol

from controller.ledger.quarter import Quarter
from controller.planning.job import Job
from controller.planning.situation import Agreement, Situation
from controller.site.file import Site
from controller.site.limits import Cap
from drivers.alarms import Alarms
from drivers.charger import Memory
from drivers.clock import Now


class StationView(Protocol):
    # What it reads, and where it keeps its own state and alarms.

    @property
    def site(self) -> Site: ...

    @property
    def ledger(self) -> Memory: ...

    @property
    def alarms(self) -> Alarms: ...

    def stored_quarters(self, since: float, until: float) -> Sequence[Quarter]: ...

    def situation(self, now: Now) -> Situation: ...

    def planning_job(self, situation: Situation) -> Job: ...

    # What it sets.

    def set_caps(self, source: str, caps: Sequence[Cap]) -> None: ...

    def agree(self, agreement: Agreement | None) -> None: ...
