"""The part of `Station` that the back-office relay may use. `Station` documents each member."""

from collections.abc import Callable
from typing import Protocol

from controller.chargers.connector import ChargerState
from controller.ledger.session import Session
from controller.site.file import Site
from drivers.alarms import Alarms
from drivers.charger import Memory


class StationView(Protocol):
    # What it reads, and where it keeps its own state and alarms.

    @property
    def site(self) -> Site: ...

    @property
    def ledger(self) -> Memory: ...

    @property
    def alarms(self) -> Alarms: ...

    def charger(self, name: str) -> ChargerState: ...

    def site_allows_tag(self, tag: str | None, utc: float) -> bool: ...

    # What it sets.

    def delegate_authorization(self, charger: str, allows: Callable[[str | None, float], bool]) -> None: ...

    def amend(self, session: Session) -> None: ...
