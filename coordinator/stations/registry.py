"""The coordinator's view of its stations: which are online, what each has sent, and its bands."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from coordinator.settings.file import StationSettings
from coordinator.stations.issued_bands import Band, IssuedBands, Lease
from drivers.clock import QUARTER_S, Clock
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus, Delivery, Message
from drivers.mqtt.coordination import MAX_SKEW_S, Award, Envelope, Metered, RollCall, Schedule, Status
from drivers.series import Array

#: A station counts as offline after this silence. It is half a charger's usual lease, so that the station's
#: default band is budgeted before its chargers fall back to it.
_SILENT_S = 90.0
#: On a fast clock, the limits on silence and skew are at least this many real seconds.
_NETWORK_S = 10.0
_LARGEST_NEW_SERIAL = 2**52
_METERED_AGE_S = 8 * 86400

M = TypeVar("M", bound=Message)


@dataclass
class StationState:
    settings: StationSettings
    issued: IssuedBands
    heard: float = -math.inf  # on the monotonic clock
    skew_s: float | None = None  # None while its clock is right
    envelope: Envelope | None = None
    award: Award | None = None
    day_ahead: Schedule | None = None
    #: Not yet in the settlement, by the start of the quarter-hour.
    metered_kwh: dict[float, float] = field(default_factory=dict)

    @property
    def agreed_default_kw(self) -> tuple[float | None, float | None]:
        return self.settings.default_import_kw, self.settings.default_export_kw

    @property
    def default_kw(self) -> tuple[float, float]:
        """The default import and export: the larger of the agreed and announced, or else the connection."""

        def side(index: int) -> float:
            limit_kw = self.settings.limits_kw[index]
            known = (self.agreed_default_kw[index], (self.issued.default_kw or (None, None))[index])
            return min(limit_kw, max((kw for kw in known if kw is not None), default=limit_kw))

        return side(0), side(1)

    @property
    def unanswered(self) -> bool:
        return self.award is not None and not self.issued.settled

    def budget(self, edges: Array, *, alive: bool) -> Band:
        return self.issued.budget(edges, self.default_kw, alive=alive)


class StationRegistry:
    def __init__(
        self,
        listed: Sequence[StationSettings],
        issued_bands: Mapping[str, IssuedBands],
        bus: Bus,
        clock: Clock,
        band_s: float,
    ) -> None:
        self.stations = {
            one.id: StationState(one, issued_bands.get(one.id) or IssuedBands()) for one in listed
        }
        #: Called after each status.
        self.watchers: list[Callable[[], object]] = []
        self._bus, self._clock, self._band_s = bus, clock, band_s
        self._started = clock.mono()
        self.listen(Status.TOPIC, Status, self._on_status)
        self.listen(Envelope.TOPIC, Envelope, self._on_envelope, retained=True)
        self.listen(Metered.TOPIC, Metered, self._on_metered, retained=True)
        bus.on_connect(self._send_roll_call)

    def listen(
        self, name: str, model: type[M], handler: Callable[[StationState, M], object], retained: bool = False
    ) -> None:
        """Subscribe to one kind of message from the listed stations. Retained ones count only if asked."""

        def handle(message: M, delivery: Delivery) -> None:
            if (station := self.stations.get(delivery.station or "")) is None:
                self._bus.refuse(delivery, "the feeder file does not list this station")
            elif retained or not delivery.retained:
                handler(station, message)

        self._bus.listen(topics.every_up(name), model, handle)

    def present(self, station: StationState) -> bool:
        return self._clock.mono() - station.heard < max(_SILENT_S, _NETWORK_S * self._clock.speed)

    def ready(self) -> set[str]:
        """The stations that can take part in a run."""
        return {
            name
            for name, station in self.stations.items()
            if self.present(station) and not station.unanswered
        }

    def send_award(self, station: StationState) -> None:
        if station.award:
            self._bus.publish(topics.down(station.settings.id, Award.TOPIC), station.award, retain=True)

    def send_day_ahead(self, station: StationState) -> None:
        if station.day_ahead:
            self._bus.publish(
                topics.down(station.settings.id, Schedule.TOPIC), station.day_ahead, retain=True
            )

    def alarms(self) -> dict[str, str]:
        return {name: text for name, station in self.stations.items() if (text := self._problem(station))}

    def _problem(self, station: StationState) -> str | None:
        name = f"station {station.settings.id}"
        if not self.present(station):
            if station.skew_s is not None:
                return f"{name} is left out: its clock is off by {station.skew_s:+.0f} s"
            if self._clock.mono() - self._started < _SILENT_S:
                return None
            return f"{name} is silent, and is budgeted at the most that it may draw"
        if station.unanswered:
            return f"{name} has not acknowledged its band"
        for agreed_kw, used_kw in zip(station.agreed_default_kw, station.default_kw, strict=True):
            if agreed_kw is not None and used_kw > agreed_kw:
                return f"{name} falls back to {used_kw:g} kW, but the feeder file says {agreed_kw:g} kW"
        return None

    def _send_roll_call(self) -> None:
        for name, station in self.stations.items():
            self._bus.publish(topics.down(name, RollCall.TOPIC), RollCall())
            self.send_day_ahead(station)

    def _on_status(self, station: StationState, status: Status) -> None:
        now, issued = self._clock.now(), station.issued
        if abs(status.sent - now.utc) > max(MAX_SKEW_S, _NETWORK_S * self._clock.speed):
            station.skew_s = status.sent - now.utc
            return
        if status.holds > max(issued.serial, _LARGEST_NEW_SERIAL):
            raise ValueError("holds: no such serial was ever issued")
        if status.holds > issued.serial:
            # The coordinator has lost the record of this band, so assume the station's whole connection.
            import_kw, export_kw = station.settings.limits_kw
            edges = [now.utc - QUARTER_S * 4, now.utc + self._band_s]
            issued.issue(
                Lease(serial=status.holds, edges=edges, import_kw=[import_kw], export_kw=[export_kw]), now.utc
            )
            station.award = None
        if not self.present(station):
            self.send_day_ahead(station)
        station.heard, station.skew_s = now.mono, None
        issued.default_kw = status.default_import_kw, status.default_export_kw
        issued.report(status.holds)
        if status.holds < issued.serial:
            self.send_award(station)
        for watcher in self.watchers:
            watcher()

    def _on_envelope(self, station: StationState, envelope: Envelope) -> None:
        if station.envelope is None or not envelope.edges[0] < station.envelope.edges[0] <= self._clock.utc():
            station.envelope = envelope

    def _on_metered(self, station: StationState, metered: Metered) -> None:
        now = self._clock.utc()
        most_kwh = 2 * max(station.settings.limits_kw) * QUARTER_S / 3600
        for start, kwh in metered.import_kwh:
            finished = now - _METERED_AGE_S < start <= now - QUARTER_S + MAX_SKEW_S
            if finished and start % QUARTER_S == 0 and abs(kwh) <= most_kwh:
                station.metered_kwh.setdefault(start, kwh)
