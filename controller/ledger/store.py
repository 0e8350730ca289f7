"""Durable state. Changes wait in memory until `write` has them on disk, and reads see them either way."""

import json
import math
import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from controller.ledger.quarter import Quarter
from controller.ledger.schema import MIGRATIONS, TABLES
from controller.ledger.session import Session
from drivers import database
from drivers.alarms import Alarms

#: Growth is bounded by count, not by age, so that a wrong date cannot empty the ledger.
MOST_SESSIONS = 500_000
MOST_QUARTERS = 96 * 366 * 3
_FIELDS = tuple(field.name for field in fields(Session))
_PAGE = 100
_FAILURES = (OSError, sqlite3.Error)
#: Rows by table and primary key.
Batch = dict[tuple[str, Any], tuple[Any, ...]]


class Ledger:
    """Sessions, quarter-hours and small values in SQLite.

    A disk failure never raises: it becomes an alarm, and the changes stay in memory.
    """

    def __init__(self, alarms: Alarms, path: Path | None = None) -> None:
        """Without a path, everything is kept in memory."""
        self._alarms, self._path = alarms, path
        self._writer: sqlite3.Connection | None = None
        self._reader: sqlite3.Connection | None = None
        self._sessions: dict[int, Session] = {}
        self._quarters: dict[float, Quarter] = {}
        self._state: dict[str, str] = {}
        self._changed: set[tuple[str, Any]] = set()
        self._set_aside: Path | None = None
        try:
            self._open()
            self.written({}, None)
        except _FAILURES as error:
            self.written({}, error)

    def save(self, session: Session) -> None:
        self._sessions[session.id] = session
        self._changed.add(("sessions", session.id))

    def save_quarter(self, quarter: Quarter) -> None:
        self._quarters[quarter.start] = quarter
        self._changed.add(("quarters", quarter.start))

    def put(self, key: str, value: object) -> None:
        """Keep a small JSON value."""
        self._state[key] = json.dumps(value)
        self._changed.add(("state", key))

    def get(self, key: str, default: Any = None) -> Any:
        if key in self._state:
            return json.loads(self._state[key])
        rows = self._read("SELECT value FROM state WHERE key = ?", key)
        return json.loads(rows[0][0]) if rows else default

    def last_id(self) -> int:
        stored = self._read("SELECT id FROM sessions ORDER BY id DESC LIMIT 1")
        return int(max([0, *self._sessions, *(row[0] for row in stored)]))

    def running(self) -> list[Session]:
        return self._select("ended IS NULL", (), lambda one: one.ended is None)

    def by_key(self, key: str) -> Session | None:
        """The session that has a start or stop with this digest."""
        found = self._select(
            "start_key = ?1 OR stop_key = ?1", (key,), lambda one: key in (one.start_key, one.stop_key)
        )
        return found[-1] if found else None

    def by_transaction(self, charger: str, transaction: str) -> Session | None:
        """The newest session with this transaction id, since a charger may use an id again."""
        found = self._select(
            "charger = ? AND transaction_id = ? ORDER BY id DESC LIMIT 1",
            (charger, transaction),
            lambda one: (one.charger, one.transaction) == (charger, transaction),
        )
        return found[-1] if found else None

    def sessions(self, since: float = -math.inf, until: float = math.inf) -> Iterator[Session]:
        """Sessions and orphans that started in this span, newest id first, read a page at a time."""
        below = math.inf
        while (
            page := self._select(
                f"id < ? AND +started >= ? AND +started < ? ORDER BY id DESC LIMIT {_PAGE}",
                (below, since, until),
                lambda one: one.id < below and since <= one.started < until,  # noqa: B023
            )[-_PAGE:]
        ):
            yield from reversed(page)
            below = page[0].id

    def quarters(self, since: float, until: float = math.inf) -> list[Quarter]:
        """Oldest first. The running quarter-hour is among them, with what it has had so far."""
        rows = self._read("SELECT * FROM quarters WHERE start >= ? AND start < ?", since, until)
        found = {row[0]: Quarter(*row) for row in rows}
        found |= {start: one for start, one in self._quarters.items() if since <= start < until}
        return [found[start] for start in sorted(found)]

    def commit(self) -> None:
        batch = self.take()
        self.written(batch, self.write(batch))

    def take(self) -> Batch:
        """Collect the pending changes, for `write` to store from any thread. Pass its result to `written`."""
        batch = {(table, key): self._row(table, key) for table, key in self._changed}
        self._changed = set()
        return batch

    def write(self, batch: Batch) -> Exception | None:
        try:
            if not batch:
                return None
            writer = self._writer or self._open()
            with writer:
                for (table, _), row in batch.items():
                    writer.execute(f"REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)
        except _FAILURES as error:
            if database.is_damage(error):
                self._writer = None  # the next write sets the file aside
            return error
        return None

    def prune(self) -> Exception | None:
        """Drop the oldest rows past the limits. Like `write`, it may run in another thread."""
        try:
            with self._writer or self._open() as writer:
                for table, key, most in (
                    ("sessions", "id", MOST_SESSIONS),
                    ("quarters", "start", MOST_QUARTERS),
                ):
                    newest = f"SELECT {key} FROM {table} ORDER BY {key} DESC LIMIT 1 OFFSET {most}"
                    writer.execute(f"DELETE FROM {table} WHERE {key} <= ({newest})")
        except _FAILURES as error:
            return error
        return None

    def written(self, batch: Batch, error: Exception | None) -> None:
        if self._set_aside is not None:
            self._alarms.set("ledger-damaged", f"the ledger was damaged, and is kept as {self._set_aside}")
        if error is not None:
            self._changed |= batch.keys()
            self._alarms.set("ledger", f"cannot write the ledger {self._path}, keeping it in memory: {error}")
            return
        if batch:
            self._alarms.set("ledger", None)
        for table, key in batch.keys() - self._changed:
            if table == "quarters":
                del self._quarters[key]
            elif table == "sessions" and self._sessions[key].ended is not None:
                del self._sessions[key]

    def close(self) -> None:
        for connection in (self._reader, self._writer):
            if connection is not None:
                connection.close()
        self._reader = self._writer = None

    def _open(self) -> sqlite3.Connection:
        if self._path is None:
            self._writer = self._reader = database.connect(None, MIGRATIONS)
        else:
            self._writer, aside = database.open_checked(self._path, MIGRATIONS, TABLES)
            self._set_aside = aside or self._set_aside
            self._reader = database.connect(self._path, MIGRATIONS)
        return self._writer

    def _row(self, table: str, key: Any) -> tuple[Any, ...]:
        if table == "state":
            return key, self._state[key]
        if table == "quarters":
            return astuple(self._quarters[key])[:5]
        one = self._sessions[key]
        data = json.dumps({name: getattr(one, name) for name in _FIELDS})
        keys = one.charger, one.transaction, one.start_key, one.stop_key
        return one.id, *keys, one.started, one.ended, one.orphan, data

    def _read(self, query: str, *values: object) -> list[tuple[Any, ...]]:
        try:
            return self._reader.execute(query, values).fetchall() if self._reader else []
        except (sqlite3.Error, UnicodeError) as error:
            self._alarms.set("ledger", f"cannot read the ledger {self._path}: {error}")
            return []

    def _select(
        self, where: str, values: tuple[object, ...], test: Callable[[Session], bool]
    ) -> list[Session]:
        """The matching sessions, oldest first.

        `where` filters the stored rows. A session in memory is newer than its row, so `test` filters those.
        """
        found = {one.id: one for one in self._sessions.values() if test(one)}
        for number, data in self._read(f"SELECT id, data FROM sessions WHERE {where}", *values):
            if number not in self._sessions:
                try:
                    found[number] = Session(**json.loads(data))
                except (ValueError, TypeError):
                    self._alarms.set("ledger-damaged", f"session {number} in the ledger cannot be read")
        return [found[number] for number in sorted(found)]
