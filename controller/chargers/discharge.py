"""How much a car may give back to the site."""

from controller.chargers.connector import Connector
from controller.ledger.session import Session


def spare_kwh(connector: Connector, session: Session) -> float:
    """What the car may give back: nothing unless it can, its driver agreed, and it is above its floor."""
    link = connector.charger.link
    if not (link and link.can_discharge and session.discharge_kw and session.authorized) or session.paused:
        return 0.0
    if session.discharge_floor is None or session.soc is None or session.capacity_kwh is None:
        return 0.0
    return max(0.0, (session.soc - session.discharge_floor) * session.capacity_kwh)


def discharge_kw(connector: Connector, session: Session) -> float:
    """The most that it can give the grid for a whole lease without passing its floor."""
    lease_h = min(connector.timing.lease_s, 3600) / 3600
    rated_kw = min(session.discharge_kw, connector.step(0, connector.charger.rated_a).power_kw)
    at_car_kw = min(rated_kw, 0.9 * spare_kwh(connector, session) / lease_h)
    return at_car_kw / connector.charger.settings.outlet_share(-1)
