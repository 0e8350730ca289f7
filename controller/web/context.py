"""What the station's routes work with."""

from dataclasses import dataclass, field
from typing import Protocol

from fastapi import HTTPException

from controller.chargers.connector import Connector
from controller.daemon import StationDaemon
from controller.ledger.session import Session
from controller.web.phones import Claims
from controller.web.status import status_of
from controller.web.views import Status
from drivers.charger import Outlet
from drivers.web.shared import SharedView


class Simulator(Protocol):
    """Simulated hardware. Its methods raise ValueError with the cause."""

    def controls(self) -> dict[str, object]: ...

    def plug_in(
        self,
        charger: str | None,
        connector: int | None,
        tag: str | None,
        energy_kwh: float | None,
        stay_h: float | None,
    ) -> tuple[str, int]: ...

    def unplug(self, charger: str, connector: int) -> None: ...

    def set_extra_load(self, kw: float) -> None: ...

    def set_meter_alive(self, alive: bool) -> None: ...


@dataclass
class Context:
    daemon: StationDaemon
    simulator: Simulator | None = None
    status: SharedView[Status] = field(init=False)
    claims: Claims = field(init=False)

    def __post_init__(self) -> None:
        self.status = SharedView(lambda: status_of(self.daemon))
        self.claims = Claims(self.daemon.station, self.daemon.clock)

    def changed(self, session: Session | None = None) -> None:
        """Wake the guard and refresh the live view.

        Call it after every action, with any session it changed.
        """
        if session is not None:
            self.daemon.station.amend(session)
        self.daemon.wake()
        self.status.outdate()

    def connector(self, charger: str, number: int) -> Connector:
        if found := self.daemon.station.connectors.get(Outlet(charger, number)):
            return found
        raise HTTPException(404, "there is no such connector")

    def running(self, session_id: int) -> Session:
        for session in self.daemon.station.fleet.book.running.values():
            if session.id == session_id:
                return session
        raise HTTPException(404, "that session is not running")
