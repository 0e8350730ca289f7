"""The part of `Station` that feeder coordination may use. `Station` documents each member."""

from collections.abc import Sequence
from typing import Protocol

from controller.ledger.quarter import Quarter
from controller.planning.job import Job
from controller.planning.situation import Agreement, Situation
from controller.services.base_view import BaseView
from controller.site.limits import Cap
from drivers.clock import Now


class StationView(BaseView, Protocol):
    # What it reads.

    def stored_quarters(self, since: float, until: float) -> Sequence[Quarter]: ...

    def situation(self, now: Now) -> Situation: ...

    def planning_job(self, situation: Situation) -> Job: ...

    # What it sets.

    def set_caps(self, source: str, caps: Sequence[Cap]) -> None: ...

    def agree(self, agreement: Agreement | None) -> None: ...
