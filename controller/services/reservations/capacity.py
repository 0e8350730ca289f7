"""What the station can offer: its working bays, its power, and what is taken of both."""

import math
from itertools import pairwise

from controller.chargers.connector import Connector
from controller.services.reservations.booking import bay_of
from controller.services.reservations.station_view import StationView
from controller.site.limits import Cause
from drivers.charger import Outlet, Status
from drivers.clock import Now
from drivers.mqtt.bookings import FOREVER, Bay, Busy

#: A charger keeps its bookings while it is offline for less than this, as after a restart on either side.
OFFLINE_GRACE_S = 90.0
#: The assumed stay of a car whose driver gave no departure, and how much longer an overdue car is assumed to
#: stay.
_STAY_S = {"ac": 4 * 3600.0, "dc": 45 * 60.0}
_LINGER_S = 300.0
_LOAD_LASTS_S = 4 * 3600.0
#: The feeder's bands are agreed anew each quarter-hour, with the bookings in the plan.
_BAND_LASTS_S = 900.0
_BROKEN = (Status.FAULTED, Status.UNAVAILABLE)
FREE = (Status.AVAILABLE, Status.RESERVED)


def _round_up(seconds: float, step_s: float) -> float:
    return math.ceil(seconds / step_s) * step_s


class Capacity:
    """Powers are those that reach the cars, after conversion losses. PV and the battery are not counted."""

    def __init__(self, station: StationView, now: Now) -> None:
        self._station, site = station, station.site
        self._heard = dict.fromkeys(station.connectors, now.mono)
        #: Chargers that report a fault of the whole unit.
        self._broken: set[str] = set()
        self.efficiency = min((one.efficiency for one in site.chargers if one.kind == "dc"), default=1.0)
        self.power_kw = max(0.1, min(site.site.limit_kw, self._wired_kw(None)) * self.efficiency)
        names = site.reservations.chargers
        self._bays = {
            outlet: self._bay(one)
            for outlet, one in station.connectors.items()
            if names is None or outlet.charger in names
        }
        self.rated = {bay.id: bay for bay in self._bays.values()}

    def report(self, charger: str, status: Status) -> None:
        """Record the status that a charger reports for the whole unit."""
        (self._broken.add if status in _BROKEN else self._broken.discard)(charger)

    def working(self, now: Now) -> dict[Outlet, Bay]:
        working = {}
        for outlet, bay in self._bays.items():
            connector = self._station.connectors[outlet]
            if connector.charger.online:
                self._heard[outlet] = now.mono
            broken = connector.status in _BROKEN or outlet.charger in self._broken
            if not broken and now.mono - self._heard[outlet] < OFFLINE_GRACE_S:
                working[outlet] = bay
        return working

    def occupant(self, connector: Connector, now: Now) -> Busy | None:
        """The car on a connector, if any, with the power that it needs to be charged by its departure."""
        session, bay, soon = connector.session, bay_of(connector.outlet), now.utc + _LINGER_S
        if session is None:
            parked = connector.status not in (*FREE, *_BROKEN, Status.UNKNOWN)
            return Busy(bay=bay, start=0, end=_round_up(soon, 60), power_kw=0) if parked else None
        end = max(session.departure or session.started + _STAY_S[connector.charger.settings.kind], soon)
        power_kw = self._station.power_kw(connector.outlet, now.mono) * self.efficiency
        if session.stated_kwh is not None and session.departure and not session.charge_now:
            needed_kw = (session.stated_kwh - connector.delivered_kwh) * 3600 / (end - now.utc)
            power_kw = 0 if session.satisfied else min(needed_kw, self._bay(connector).max_kw)
        return Busy(
            bay=bay, start=0, end=min(FOREVER, _round_up(end, 60)), power_kw=max(0, round(power_kw, 1))
        )

    def building(self, now: Now) -> Busy:
        load_kw = self._station.building_kw
        end = _round_up(now.utc + _LOAD_LASTS_S, 3600)
        return Busy(start=0, end=end, power_kw=math.ceil(max(0.0, load_kw) * self.efficiency))

    def withheld(self, now: Now) -> list[Busy]:
        """The parts of `power_kw` that outside caps and the building take away, over time."""
        building, bands_end = self.building(now), _round_up(now.utc + _BAND_LASTS_S, _BAND_LASTS_S)
        caps = [
            (
                max(0.0, cap.start),
                min(cap.end, bands_end if cap.reason.cause is Cause.FEEDER else FOREVER),
                cap,
            )
            for cap in self._station.all_caps()
        ]
        caps = [(start, end, cap) for start, end, cap in caps if end > max(start, now.utc)]
        withheld = []
        for start, end in pairwise(sorted({0.0, building.end, *(edge for cap in caps for edge in cap[:2])})):
            limits_kw = [cap.import_kw for since, until, cap in caps if since <= start < until]
            free_kw = min([self._station.site.site.limit_kw, *limits_kw]) * self.efficiency
            free_kw -= building.power_kw * (start < building.end)
            if end > now.utc and free_kw < self.power_kw:
                withheld.append(Busy(start=start, end=end, power_kw=self.power_kw - max(0.0, free_kw)))
        return withheld[:200]

    def _bay(self, connector: Connector) -> Bay:
        site, charger = self._station.site, connector.charger
        settings = charger.settings
        circuits_a = (one.max_current_a for one in site.circuits_above(settings.circuit))
        current_a = min(charger.rated_a, settings.shared_current_a or math.inf, *circuits_a)
        max_kw = self._station.wiring.kw(current_a * settings.phases)
        max_kw *= settings.efficiency if settings.kind == "dc" else 1
        return Bay(id=bay_of(connector.outlet), kind=settings.kind, max_kw=max(0.1, round(max_kw, 2)))

    def _wired_kw(self, circuit: str | None) -> float:
        """The most that the chargers behind a circuit can draw through the circuits on the way."""
        site, kw = self._station.site, self._station.wiring.kw
        total_kw = sum(
            kw(min(one.rated_a(site.site.voltage_v) * one.connectors, one.shared_current_a or math.inf))
            * one.phases
            for one in site.chargers
            if one.circuit == circuit
        )
        for inner in (one for one in site.circuits if one.parent == circuit):
            fuse_kw = kw(max(0.0, inner.max_current_a - inner.worst_case_load_a) * site.site.phases)
            total_kw += min(fuse_kw, inner.import_limit_kw or math.inf, self._wired_kw(inner.id))
        return total_kw
