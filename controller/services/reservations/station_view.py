"""The part of `Station` that the reservation service may use. `Station` documents each member."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from controller.chargers.connector import Connector
from controller.ledger.session import Session
from controller.planning.situation import Car
from controller.site.file import Site
from controller.site.limits import Cap
from controller.site.wiring import Wiring
from drivers.charger import Memory, Outlet


class StationView(Protocol):
    # What it reads, and where it keeps its own state.

    @property
    def site(self) -> Site: ...

    @property
    def wiring(self) -> Wiring: ...

    @property
    def ledger(self) -> Memory: ...

    @property
    def started(self) -> float: ...

    @property
    def connectors(self) -> Mapping[Outlet, Connector]: ...

    @property
    def running_sessions(self) -> Mapping[Outlet, Session]: ...

    @property
    def building_kw(self) -> float: ...

    def all_caps(self) -> Sequence[Cap]: ...

    def power_kw(self, outlet: Outlet, now: float) -> float: ...

    def loads_per_kw(self, outlet: Outlet) -> tuple[tuple[int, float], ...]: ...

    def find_session(self, charger: str, transaction: str) -> Session | None: ...

    # What it sets.

    def set_bookings(self, cars: Sequence[Car]) -> None: ...

    def admit_tag(self, tag: str, utc: float, until: float) -> None: ...

    def amend(self, session: Session) -> None: ...
