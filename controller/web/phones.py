"""How a driver's phone claims a session.

A connector's printed code lets its bearer claim the session there: once, and only shortly after it began. The
claim's secret is then the only key to that session, and to no other.
"""

import base64
import hmac
import secrets

from controller.ledger.session import Session
from controller.station.core import Station
from drivers.charger import Outlet
from drivers.clock import Clock
from drivers.web.access import digest

#: In real seconds, as it takes a person the same time on any clock.
CLAIM_WINDOW_S = 600.0
_KEY = "driver_codes"


class Claims:
    def __init__(self, station: Station, clock: Clock) -> None:
        self._station, self._clock = station, clock
        #: By connector: the session that the operator has opened to a claim again, and when.
        self._reopened: dict[Outlet, tuple[int, float]] = {}
        self._codes: dict[Outlet, str] = {}
        self._outlets: dict[str, Outlet] = {}  # by digest, so that a look-up's time tells nothing
        self._key: str = station.ledger.get(_KEY, "")
        if not self._key:
            self.renew_codes()

    def renew_codes(self) -> None:
        """Void every printed code."""
        self._key, self._codes, self._outlets = secrets.token_hex(32), {}, {}
        self._station.ledger.put(_KEY, self._key)

    def code(self, outlet: Outlet) -> str:
        if outlet not in self._codes:
            mac = hmac.digest(self._key.encode(), f"{outlet.connector} {outlet.charger}".encode(), "sha256")
            code = self._codes[outlet] = base64.urlsafe_b64encode(mac[:15]).decode()
            self._outlets[digest(code)] = outlet
        return self._codes[outlet]

    def outlet_of(self, code: str) -> Outlet | None:
        if len(self._codes) < len(self._station.connectors):
            for outlet in self._station.connectors:
                self.code(outlet)
        return self._outlets.get(digest(code))

    def is_open(self, session: Session) -> bool:
        number, reopened = self._reopened.get(session.outlet, (None, 0.0))
        since = reopened if number == session.id else session.started
        return session.claim is None and abs(self._clock.real_s(self._clock.utc() - since)) <= CLAIM_WINDOW_S

    def claim(self, session: Session) -> str:
        secret = secrets.token_urlsafe(24)
        session.claim = digest(secret)
        self._station.ledger.save(session)
        return secret

    def reopen(self, session: Session) -> None:
        """Cancel a phone's claim and its permission to discharge, and let the session be claimed again."""
        session.claim = session.discharge_floor = None
        self._reopened[session.outlet] = session.id, self._clock.utc()

    def session_of(self, secret: str) -> Session | None:
        shown = digest(secret)
        running = self._station.fleet.book.running.values()
        return next((one for one in running if one.claim and hmac.compare_digest(one.claim, shown)), None)
