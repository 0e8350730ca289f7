"""A station without a daemon, on a clock that the test moves, whose chargers only note their calls."""

import time
from dataclasses import dataclass

from controller.services.reservations.service import ReservationService
from controller.site.file import Site
from controller.station.core import Station
from drivers import charger as ocpp
from drivers.charger import Outcome, Outlet, Status
from drivers.clock import Clock, Now

NOON = 1_800_000_000.0 // 86_400 * 86_400 + 12 * 3600


class HandClock(Clock):
    """Stands still between calls of `advance`. Waits are short, so that services notice soon."""

    def __init__(self):
        super().__init__(1.0, NOON, time.monotonic())
        self.__dict__["elapsed"] = [0.0]

    def mono(self):
        return self.elapsed[0]

    def real_s(self, seconds):
        return min(seconds, 0.05) if seconds < 60 else seconds

    def advance(self, minutes):
        self.elapsed[0] += minutes * 60


@dataclass
class Rig:
    clock: HandClock
    station: Station
    reservations: ReservationService = None
    outcome: Outcome = Outcome.ACCEPTED

    @classmethod
    def make(cls, clock, chargers=2, name="depot", limit_kw=1000, ledger_path=None, **sections):
        site = Site.model_validate(
            {
                "site": {"id": name, "import_limit_kw": limit_kw},
                "charger_defaults": {"kind": "dc", "max_power_kw": 60, "efficiency": 1},
                "chargers": [{"id": f"CP{number + 1}"} for number in range(chargers)],
                **sections,
            }
        )
        rig = cls(clock, Station(site, clock.now(), ledger_path))
        rig.reservations, rig.reserved, rig.calls = ReservationService(rig.station, rig, clock), {}, []
        for charger in site.chargers:
            rig.tell(ocpp.Connected(charger.id, "1.6"))
            rig.status(charger.id, Status.AVAILABLE)
        return rig

    @property
    def now(self) -> Now:
        return self.clock.now()

    def tell(self, event):
        self.station.fleet.notify(event, self.now)
        self.reservations.observe(event)

    def status(self, charger, status):
        self.tell(ocpp.StatusChanged(Outlet(charger, 1), status))

    def book(self, start, end, energy_kwh, tag=None):
        self.reservations.wake()
        return self.reservations.schedule.book(self.now, start, end, energy_kwh, tag, None)

    def cancel(self, booking_id):
        self.reservations.bookings[booking_id].state = "cancelled"
        self.reservations.schedule.review(self.now)
        self.reservations.wake()

    def plug_in(self, charger, tag):
        number, _ = self.reserved.pop(charger, (None, None))
        start = ocpp.Start(Outlet(charger, 1), tag, 0.0, str(self.now), self.now.utc, reservation=number)
        session = self.station.fleet.start(start, self.now)
        self.status(charger, Status.CHARGING)
        return session

    def meter(self, session, energy_kwh):
        self.tell(ocpp.Measured(session.outlet, session.transaction, power_kw=60, register_kwh=energy_kwh))
        self.reservations.wake()

    def unplug(self, session, energy_kwh):
        stop = ocpp.Stop(session.charger, session.transaction, energy_kwh, str(self.now), self.now.utc)
        self.station.fleet.stop(stop, self.now)
        self.status(session.charger, Status.AVAILABLE)

    async def reserve(self, outlet, reservation, tag, until):
        self.calls.append(("reserve", outlet.charger))
        if self.outcome is Outcome.ACCEPTED:
            assert self.reserved.get(outlet.charger, (reservation,))[0] == reservation, "reserved twice"
            self.reserved[outlet.charger] = reservation, tag
        return self.outcome

    async def cancel_reservation(self, charger, reservation):
        self.calls.append(("cancel", charger))
        if self.reserved.get(charger, (None,))[0] == reservation:
            del self.reserved[charger]
        return Outcome.ACCEPTED

    async def remote_start(self, outlet, tag):
        self.calls.append(("start", outlet.charger))
        return Outcome.ACCEPTED

    async def remote_stop(self, outlet, transaction):
        self.calls.append(("stop", outlet.charger))
        return Outcome.ACCEPTED
