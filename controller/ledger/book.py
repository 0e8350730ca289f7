"""Turns what chargers say about transactions into sessions that are neither lost nor counted twice."""

import hashlib
from collections.abc import Callable

from controller.ledger.session import Session
from controller.ledger.store import Ledger
from drivers.charger import Measured, Outlet, Start, Stop

#: New ids start at the seconds since 2025, so that they stay unused even if the ledger was lost.
_ID_EPOCH = 1_735_689_600
_LARGEST_FIRST_ID = 2_000_000_000
#: A charger's clock and queue can hide how long a session ran, so its own readings get this much slack.
_SLACK_KWH = 250.0


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:32]


class Book:
    """The running sessions, and the rules that match chargers' starts, stops and readings to sessions."""

    def __init__(
        self,
        ledger: Ledger,
        utc: float,
        rated_kw: Callable[[Outlet], float],
        on_change: Callable[[Session], None],
    ) -> None:
        """`on_change` is called when a session begins to run, or ends."""
        self._ledger, self._rated_kw, self._on_change = ledger, rated_kw, on_change
        self._last_id = max(ledger.last_id(), min(int(utc) - _ID_EPOCH, _LARGEST_FIRST_ID))
        self.running: dict[Outlet, Session] = {}
        self._inferred: dict[Outlet, Session] = {}  # the last on each outlet
        for session in ledger.running():
            if earlier := self.running.get(session.outlet):  # left from a run that could not read it
                earlier.ended, earlier.end_reason, earlier.inferred = session.started, "NewStart", True
            self.running[session.outlet] = session
            ledger.save(session)

    def start(self, start: Start, utc: float, authorized: bool) -> Session:
        charger = start.outlet.charger
        key = _digest("start", start.outlet, start.transaction, start.tag, start.register_kwh, start.stamp)
        if repeated := self._ledger.by_key(key):
            return repeated
        session = self._ledger.by_transaction(charger, start.transaction) if start.transaction else None
        if session is None or (session.start_key and session.ended is not None):
            session = self._new(start.outlet, start.transaction, utc)
        elif session.start_key:
            return session
        # Otherwise the start was overtaken by the transaction's later events.
        session.start_key, session.tag, session.authorized = key, start.tag, authorized
        session.started, session.reservation = min(start.at or utc, utc), start.reservation
        session.start_kwh, session.connector = start.register_kwh, start.outlet.connector
        if start.register_kwh is not None:
            session.baselines_kwh = [start.register_kwh]
        if session.orphan and session.stop_kwh is not None:
            session.read_last_register(session.stop_kwh, self._most_kwh(session, utc) + _SLACK_KWH)
        session.orphan = False
        self._ledger.save(session)
        if session.ended is None and self.running.get(start.outlet) is not session:
            self._run(session)
        return session

    def stop(self, stop: Stop, utc: float) -> Session:
        key = _digest("stop", stop.charger, stop.transaction, stop.register_kwh, stop.stamp)
        if repeated := self._ledger.by_key(key):
            return repeated
        session = self._ledger.by_transaction(stop.charger, stop.transaction)
        if session is not None and session.stop_key and not session.orphan and self._is_issued(stop):
            return session
        if session is None or session.stop_key:
            session = self._only_fit(stop, utc)
        if session is None:
            session = self._new(Outlet(stop.charger, stop.connector or 0), stop.transaction, utc)
            session.orphan, session.started = True, min(stop.at or utc, utc)
        session.stop_key, session.inferred = key, False
        if (guessed := self._inferred.get(session.outlet)) and guessed.id == session.id:
            del self._inferred[session.outlet]
        if stop.register_kwh is not None:
            session.read_last_register(stop.register_kwh, self._most_kwh(session, utc) + _SLACK_KWH)
        self._end(session, min(stop.at or utc, utc), stop.reason)
        return session

    def infer_end(self, outlet: Outlet, utc: float, reason: str) -> None:
        if session := self.running.get(outlet):
            session.inferred, self._inferred[outlet] = True, session
            self._end(session, utc, reason)

    def measure(self, reading: Measured, utc: float, active: bool) -> Session | None:
        """Record a reading, and return the running session that it belongs to.

        If `active`, the connector is known to have a car, so an unknown transaction id may begin a session.
        """
        session = self.running.get(reading.outlet)
        if reading.transaction is not None and (
            session is None or session.transaction != reading.transaction
        ):
            named = self._ledger.by_transaction(reading.outlet.charger, reading.transaction)
            resumable = named is None or (named.inferred and named.outlet == reading.outlet)
            if session is None and resumable and active and reading.live:
                session = named or self._new(reading.outlet, reading.transaction, utc)
                session.ended, session.inferred, session.end_reason = None, False, ""
                self._run(session)
            elif named is not None:
                return None
        if session is not None and reading.register_kwh is not None:
            if not reading.live and session.has_passed(reading.register_kwh):
                return session
            own = reading.context != "Sample.Clock"
            most_kwh = self._most_kwh(session, utc) + (_SLACK_KWH if own else 0.5)
            session.read_register(reading.register_kwh, most_kwh, own)
        return session

    @staticmethod
    def _is_issued(stop: Stop) -> bool:
        """Whether the stop has a real id. Chargers use -1 or 0 for every transaction that began offline."""
        return stop.transaction not in ("-1", "0", "")

    def _only_fit(self, stop: Stop, utc: float) -> Session | None:
        """The one unstopped session of this charger whose start and register agree with the stop."""
        fits = [
            session
            for session in (self._inferred | self.running).values()
            if session.charger == stop.charger
            and stop.connector in (None, session.connector)
            and (stop.at or utc) >= session.started
            and stop.register_kwh is not None
            and session.start_kwh is not None
            and session.energy_kwh - 0.02 <= stop.register_kwh - session.start_kwh <= _SLACK_KWH
        ]
        return fits[0] if len(fits) == 1 else None

    def _new(self, outlet: Outlet, transaction: str | None, utc: float) -> Session:
        self._last_id += 1
        return Session(self._last_id, *outlet, transaction or str(self._last_id), utc, utc)

    def _run(self, session: Session) -> None:
        self.infer_end(session.outlet, session.started, "NewStart")
        self.running[session.outlet] = session
        self._ledger.save(session)
        self._on_change(session)

    def _end(self, session: Session, utc: float, reason: str) -> None:
        session.ended, session.end_reason = max(utc, session.started), reason
        self._ledger.save(session)
        if (running := self.running.get(session.outlet)) and running.id == session.id:
            del self.running[session.outlet]
            self._on_change(session)

    def _most_kwh(self, session: Session, utc: float) -> float:
        by_time_kwh = self._rated_kw(session.outlet) * max(0.0, utc - session.started) / 3600
        return max(session.energy_kwh, 1.2 * by_time_kwh)
