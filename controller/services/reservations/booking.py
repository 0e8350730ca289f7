"""A booking: one connector, held for one car over a span of time."""

from dataclasses import dataclass, field

from drivers.charger import Outlet
from drivers.mqtt.bookings import State


def bay_of(outlet: Outlet) -> str:
    return f"{outlet.charger}/{outlet.connector}"


def outlet_of(bay: str) -> Outlet:
    charger, _, connector = bay.rpartition("/")
    return Outlet(charger, int(connector))


@dataclass
class Booking:
    """Times are UTC. The fields are the stored format: add to them only with defaults."""

    id: str
    number: int  # OCPP's reservation id
    tag: str = field(repr=False)
    arrival: float
    start: float
    end: float
    promised: float
    energy_kwh: float
    power_kw: float
    #: The bay asked for; any that is as good will do. None: any bay with `power_kw`.
    wanted: str | None = None
    #: Made by the coordinator, which also re-times it.
    routed: bool = False
    state: State = "held"
    #: None while no connector is free for its time.
    bay: str | None = None
    #: Since when the driver has been due: the connector is ready, and the start has passed.
    due: float | None = None
    #: The bay on which a ReserveNow may be in force, and until when.
    armed: str | None = None
    armed_until: float = 0.0
    #: The admission run that last admitted it, and the time to which it was put off for lack of power.
    admitted: str | None = None
    deferred_to: float = 0.0
    transaction: str | None = None
    delivered_kwh: float = 0.0
    starts_asked: int = 0
    starts_sent: int = 0
    stop_asked: bool = False

    @property
    def pending(self) -> bool:
        return self.state in ("held", "reserved")

    @property
    def outlet(self) -> Outlet | None:
        return outlet_of(self.bay) if self.bay else None

    def span(self, utc: float) -> tuple[float, float]:
        """The start and end as of `utc`.

        A booking that could not begin on time moves, and keeps its length.
        """
        start = max(self.start, self.deferred_to, utc // 60 * 60)
        return start, start + self.end - self.start
