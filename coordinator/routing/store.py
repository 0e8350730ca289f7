"""Reservations and the ledger of finished charges, in SQLite."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from coordinator.routing.billing import Entry
from coordinator.routing.reservation import Handover, Reservation
from coordinator.routing.schemas import Account, Totals
from drivers.database import connect
from drivers.errors import InputError

#: In the ledger, our own operator has no name.
US = ""
#: Never edit a released entry.
_MIGRATIONS = (
    """
CREATE TABLE reservations (id TEXT PRIMARY KEY, handed_over INTEGER NOT NULL, data TEXT NOT NULL);
CREATE TABLE entries (
    reservation TEXT PRIMARY KEY, home TEXT NOT NULL, host TEXT NOT NULL,
    energy_wh INTEGER NOT NULL, paid INTEGER NOT NULL, share INTEGER NOT NULL, ended REAL NOT NULL);
CREATE INDEX entries_by_operators ON entries (home, host);
""",
)


@dataclass
class Changes:
    """What has yet to be written. A reservation of None is deleted."""

    reservations: dict[str, Reservation | Handover | None] = field(default_factory=dict)
    entries: dict[Entry, float] = field(default_factory=dict)

    def rows(self) -> list[tuple[str, bool, str | None]]:
        return [
            (name, True, json.dumps(asdict(one)))
            if isinstance(one, Handover)
            else (name, False, one.to_json() if one else None)
            for name, one in self.reservations.items()
        ]


class Store:
    """Each call opens its own connection, so any thread may make it."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / "routing.sqlite"
        try:
            with closing(connect(self.path, _MIGRATIONS)) as database:
                rows = database.execute("SELECT handed_over, data FROM reservations").fetchall()
            self.reservations = [Reservation.from_json(data) for handed, data in rows if not handed]
            self.handovers = [Handover(**json.loads(data)) for handed, data in rows if handed]
        except (OSError, sqlite3.Error, ValueError, TypeError, KeyError) as error:
            raise InputError(f"{self.path}: cannot read the reservations: {error}") from error

    def write(self, rows: list[tuple[str, bool, str | None]], entries: Iterable[tuple[Entry, float]]) -> None:
        """An entry is written once, however often it is reported."""
        with self._connect() as database:
            database.executemany("REPLACE INTO reservations VALUES (?, ?, ?)", (r for r in rows if r[2]))
            database.executemany("DELETE FROM reservations WHERE id = ?", (r[:1] for r in rows if not r[2]))
            database.executemany(
                "INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)",
                ((*entry, ended) for entry, ended in entries),
            )

    def latest(self, count: int) -> list[tuple[Entry, float]]:
        with self._connect() as database:
            rows = database.execute("SELECT * FROM entries ORDER BY rowid DESC LIMIT ?", (count,))
            return [(Entry(*row[:-1]), row[-1]) for row in rows]

    def totals(self, home: str, host: str) -> Totals:
        query = (
            "SELECT count(*), sum(energy_wh), sum(paid), sum(share) FROM entries WHERE home = ? AND host = ?"
        )
        with self._connect() as database:
            sums = database.execute(query, (home, host)).fetchone()
        return Totals(**{name: value or 0 for name, value in zip(Totals.model_fields, sums, strict=True)})

    def account(self, peer: str) -> Account:
        return Account(sent=self.totals(US, peer), hosted=self.totals(peer, US))

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self.path, timeout=5)) as database, database:
            database.execute("PRAGMA secure_delete = ON")
            yield database
