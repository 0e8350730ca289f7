"""The ledger's SQLite file: its schema, and opening it whatever state it is in."""

import contextlib
import sqlite3
from itertools import count
from pathlib import Path

#: Entry n takes the schema from version n to n + 1. Never edit a released entry.
MIGRATIONS = (
    """
    CREATE TABLE sessions (
        id INTEGER PRIMARY KEY, charger TEXT NOT NULL, transaction_id TEXT NOT NULL,
        start_key TEXT, stop_key TEXT, started REAL NOT NULL, ended REAL, orphan INTEGER NOT NULL,
        data TEXT NOT NULL);
    CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
    CREATE INDEX sessions_by_start_key ON sessions (start_key);
    CREATE INDEX sessions_by_stop_key ON sessions (stop_key);
    CREATE INDEX sessions_by_end ON sessions (ended);
    CREATE INDEX sessions_by_start ON sessions (started);
    CREATE TABLE quarters (
        start REAL PRIMARY KEY, import_kw REAL NOT NULL, cars_kw REAL NOT NULL, load_kw REAL, pv_kw REAL);
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
)
TABLES = ("sessions", "quarters", "state")


class NewerFormatError(Exception):
    pass


def connect(path: Path | None) -> sqlite3.Connection:
    """Open a database, in memory for None, and bring it to the present schema."""
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)  # it holds RFID tags
    database = sqlite3.connect(path or ":memory:", timeout=2, check_same_thread=False)
    try:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > len(MIGRATIONS):
            raise NewerFormatError(f"its format {version} is from a newer stationd")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            database.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
    except BaseException:
        database.close()
        raise
    return database


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_checked(path: Path) -> tuple[sqlite3.Connection, Path | None]:
    """Open the file. A damaged one is kept under the name returned, and its readable rows carry over."""
    try:
        database = connect(path)
        with contextlib.ExitStack() as unless_sound:
            unless_sound.callback(database.close)
            if database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
                unless_sound.pop_all()
                return database, None
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
    aside = next(one for n in count(1) if not (one := Path(f"{path}.damaged-{n}")).exists())
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    database = connect(path)
    with (
        contextlib.closing(sqlite3.connect(f"{aside.resolve().as_uri()}?mode=ro", uri=True)) as old,
        database,
    ):
        for table in TABLES:
            for direction in ("ASC", "DESC"):  # up to the damage, from both ends
                with contextlib.suppress(sqlite3.DatabaseError):
                    for row in old.execute(f"SELECT * FROM {table} ORDER BY rowid {direction}"):
                        database.execute(f"REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)
    return database, aside
