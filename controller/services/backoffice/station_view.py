"""The part of `Station` that the back-office relay may use. `Station` documents each member."""

from collections.abc import Callable
from typing import Protocol

from controller.chargers.connector import ChargerState
from controller.ledger.session import Session
from controller.services.base_view import BaseView


class StationView(BaseView, Protocol):
    # What it reads.

    def charger(self, name: str) -> ChargerState: ...

    def site_allows_tag(self, tag: str | None, utc: float) -> bool: ...

    # What it sets.

    def delegate_authorization(self, charger: str, allows: Callable[[str | None, float], bool]) -> None: ...

    def amend(self, session: Session) -> None: ...
