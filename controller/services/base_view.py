"""The part of `Station` that services share. A service's own `StationView` adds what else it may use."""

from typing import Protocol

from controller.site.file import Site
from drivers.alarms import Alarms
from drivers.charger import Memory


class BaseView(Protocol):
    """The site file, and where a service keeps its own state and alarms."""

    @property
    def site(self) -> Site: ...

    @property
    def ledger(self) -> Memory: ...

    @property
    def alarms(self) -> Alarms: ...
