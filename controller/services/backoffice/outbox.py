"""Billing messages on their way to the back office, and the transaction ids that it issued."""

import asyncio
import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

from controller.services.backoffice.disk import Disk
from drivers.alarms import Alarms
from drivers.backoffice.messages import Billing, Worth
from drivers.ocpp.frames import Payload

_COUNT = "INSERT INTO tally VALUES (new.charger, new.state, 1) ON CONFLICT DO UPDATE SET n = n + 1;"
_UNCOUNT = "UPDATE tally SET n = n - 1 WHERE charger = old.charger AND state = old.state;"
#: Entry n takes the schema from version n to n + 1. Never edit a released entry.
MIGRATIONS = (
    f"""
    CREATE TABLE messages (
        id INTEGER PRIMARY KEY, charger TEXT NOT NULL, queued REAL NOT NULL,
        version TEXT NOT NULL, action TEXT NOT NULL, payload TEXT NOT NULL, key TEXT NOT NULL,
        transaction_id TEXT, starts INTEGER NOT NULL, worth INTEGER NOT NULL,
        state TEXT NOT NULL DEFAULT 'waiting', attempts INTEGER NOT NULL DEFAULT 0, problem TEXT,
        reply TEXT, issued_id INTEGER, UNIQUE (charger, key));
    CREATE INDEX messages_in_order ON messages (charger, state);
    CREATE INDEX messages_by_worth ON messages (charger, state = 'sent', worth);
    CREATE INDEX starts ON messages (charger, transaction_id) WHERE starts;
    CREATE TABLE tally (charger TEXT, state TEXT, n INTEGER NOT NULL, PRIMARY KEY (charger, state));
    CREATE TRIGGER added AFTER INSERT ON messages BEGIN {_COUNT} END;
    CREATE TRIGGER moved AFTER UPDATE OF state ON messages BEGIN {_UNCOUNT} {_COUNT} END;
    CREATE TRIGGER removed AFTER DELETE ON messages BEGIN {_UNCOUNT} END;
    """,
)
#: How many delivered messages are kept for each charger, to recognise repeats and look up transaction ids.
_REMEMBERED = {Worth.READING: 200, Worth.RECORD: 200, Worth.BILL: 2000}
_FIELDS = (
    "id, charger, queued, attempts, problem, version, action, payload, key, transaction_id, starts, worth"
)


@dataclass(frozen=True, slots=True)
class Entry:
    id: int
    charger: str
    queued: float
    attempts: int
    problem: str | None
    message: Billing
    #: The back office's id for its transaction, in OCPP 1.6.
    issued_id: int | None = None
    #: The start of its transaction was set aside.
    orphaned: bool = False


class Receipt(NamedTuple):
    #: Not yet delivered, nor set aside.
    waiting: bool
    #: The back office's earlier reply, if this message repeats one that was delivered.
    reply: Payload | None


@dataclass(slots=True)
class Tally:
    #: By state: waiting, refused, sent or dropped.
    counts: Counter[str] = field(default_factory=Counter)
    oldest: float | None = None


class Outbox:
    """Each method takes effect in the order of the calls, whether or not its result is awaited."""

    def __init__(self, path: Path, most: int, alarms: Alarms) -> None:
        self.disk, self._most = Disk(path, MIGRATIONS, alarms), most
        self.last_id: int = self.disk.at_start(
            lambda db: db.execute("SELECT coalesce(max(id), 0) FROM messages").fetchone()[0]
        )

    def add(self, charger: str, message: Billing, utc: float) -> asyncio.Future[Receipt]:
        self.last_id += 1
        head = self.last_id, charger, utc, message.version, message.action, json.dumps(message.payload)
        row = *head, message.key, message.transaction, message.starts, int(message.worth)

        def job(db: Connection) -> Receipt:
            query = "SELECT state, reply FROM messages WHERE charger = ? AND key = ?"
            if known := db.execute(query, (charger, message.key)).fetchone():
                return Receipt(known[0] == "waiting", known[1] and json.loads(known[1]))
            columns = "id, charger, queued, version, action, payload, key, transaction_id, starts, worth"
            db.execute(f"INSERT INTO messages ({columns}) VALUES ({','.join('?' * len(row))})", row)
            self._trim(db, charger)
            return Receipt(True, None)

        return self.disk.submit(job)

    def _trim(self, db: Connection, charger: str) -> None:
        unsent = "SELECT total(n) FROM tally WHERE charger = ? AND state IN ('waiting', 'refused')"
        while db.execute(unsent, (charger,)).fetchone()[0] > self._most:
            where = "charger = ? AND (state = 'sent') = 0"
            query = (
                f"SELECT id, starts, transaction_id FROM messages WHERE {where} ORDER BY worth, id LIMIT 1"
            )
            number, starts, transaction = db.execute(query, (charger,)).fetchone()
            # Without its start, the rest of a transaction could be booked to another.
            which, value = ("transaction_id", transaction) if starts else ("id", number)
            gone = db.execute(
                f"DELETE FROM messages WHERE {where} AND {which} = ?", (charger, value)
            ).rowcount
            count = "INSERT INTO tally VALUES (?1, 'dropped', ?2) ON CONFLICT DO UPDATE SET n = n + ?2"
            db.execute(count, (charger, gone))

    def head(self, charger: str) -> asyncio.Future[Entry | None]:
        def job(db: Connection) -> Entry | None:
            query = (
                f"SELECT {_FIELDS} FROM messages WHERE charger = ? AND state = 'waiting' ORDER BY id LIMIT 1"
            )
            if (row := db.execute(query, (charger,)).fetchone()) is None:
                return None
            query = "SELECT issued_id, state = 'refused' FROM messages INDEXED BY starts WHERE starts"
            query += " AND charger = ? AND transaction_id = ? AND id < ? ORDER BY id DESC LIMIT 1"
            message = _entry(row).message
            start = (
                None
                if message.starts
                else db.execute(query, (charger, message.transaction, row[0])).fetchone()
            )
            return _entry(row, *start or ())

        return self.disk.submit(job)

    def delivered(self, entry: Entry, reply: Payload, issued_id: int | None) -> asyncio.Future[None]:
        worth = entry.message.worth

        def job(db: Connection) -> None:
            change = "state = 'sent', payload = '{}', problem = NULL, reply = ?, issued_id = ?"
            db.execute(f"UPDATE messages SET {change} WHERE id = ?", (json.dumps(reply), issued_id, entry.id))
            alike = "FROM messages WHERE charger = ?1 AND (state = 'sent') = 1 AND worth = ?2"
            newest = f"SELECT id {alike} ORDER BY id DESC LIMIT 1 OFFSET {_REMEMBERED[worth]}"
            db.execute(f"DELETE {alike} AND id <= ({newest})", (entry.charger, int(worth)))

        return self.disk.submit(job)

    def failed(self, entry: Entry, problem: str, set_aside: bool) -> asyncio.Future[Any]:
        query = "UPDATE messages SET attempts = attempts + ?, problem = ?, state = ? WHERE id = ?"
        values = not entry.orphaned, problem, "refused" if set_aside else "waiting", entry.id
        return self.disk.submit(lambda db: db.execute(query, values).rowcount)

    def local_id(self, charger: str, issued_id: int) -> asyncio.Future[int | None]:
        """Translate the back office's transaction id to the charger's.

        Returns None if the id is unknown, and the charger would take it for another transaction.
        """

        def job(db: Connection) -> int | None:
            starts = "SELECT transaction_id FROM messages INDEXED BY starts WHERE starts AND charger = ?"
            query = f"{starts} AND issued_id = ? ORDER BY id DESC LIMIT 1"
            if found := db.execute(query, (charger, issued_id)).fetchone():
                return int(found[0])
            # A transaction from before the relay has the same id on both sides.
            taken = db.execute(f"{starts} AND transaction_id = ?", (charger, str(issued_id))).fetchone()
            return None if taken else issued_id

        return self.disk.submit(job)

    def tallies(self) -> asyncio.Future[dict[str, Tally]]:
        def job(db: Connection) -> dict[str, Tally]:
            found: dict[str, Tally] = {}
            oldest = "SELECT queued FROM messages WHERE charger = ? AND state = 'waiting' ORDER BY id LIMIT 1"
            for charger, state, count in db.execute("SELECT * FROM tally WHERE n > 0").fetchall():
                tally = found.setdefault(charger, Tally())
                tally.counts[state] = count
                if state == "waiting":
                    (tally.oldest,) = db.execute(oldest, (charger,)).fetchone()
            return found

        return self.disk.submit(job)

    def refused(self, after: int, most: int) -> asyncio.Future[list[Entry]]:
        query = f"SELECT {_FIELDS} FROM messages WHERE state = 'refused' AND id > ? ORDER BY id LIMIT ?"
        return self.disk.submit(lambda db: [_entry(row) for row in db.execute(query, (after, most))])

    def retry(self) -> asyncio.Future[int]:
        """Put the messages that were set aside back in the queue, in their original order."""
        query = "UPDATE messages SET state = 'waiting' WHERE state = 'refused'"
        return self.disk.submit(lambda db: db.execute(query).rowcount)

    def discard(self) -> asyncio.Future[None]:
        """Delete the messages that were set aside, and reset the count of dropped ones.

        Later messages of a transaction whose start was discarded are sent with transaction id -1.
        """

        def job(db: Connection) -> None:
            change = "state = 'sent', payload = '{}', issued_id = CASE version WHEN '1.6' THEN -1 END"
            db.execute(f"UPDATE messages SET {change} WHERE state = 'refused' AND starts")
            db.execute("DELETE FROM messages WHERE state = 'refused'")
            db.execute("DELETE FROM tally WHERE state = 'dropped'")

        return self.disk.submit(job)


def _entry(row: tuple[Any, ...], issued_id: int | None = None, orphaned: bool = False) -> Entry:
    number, charger, queued, attempts, problem, version, action, payload, key, transaction, starts, worth = (
        row
    )
    message = Billing(version, action, json.loads(payload), key, transaction, bool(starts), Worth(worth))
    return Entry(number, charger, queued, attempts, problem, message, issued_id, bool(orphaned))
