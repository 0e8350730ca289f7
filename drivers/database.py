"""SQLite files with a versioned schema, and opening one whatever state it is in."""

import contextlib
import sqlite3
from collections.abc import Sequence
from itertools import count
from pathlib import Path

#: Entry n is the script that takes a schema from version n to n + 1.
Migrations = Sequence[str]


class NewerFormatError(sqlite3.Error):
    pass


def connect(path: Path | None, migrations: Migrations) -> sqlite3.Connection:
    """Open a database, in memory for None, and bring it to the present schema."""
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():  # closing any descriptor of an open database would drop its locks
            path.touch(mode=0o600)  # it may hold RFID tags
    with contextlib.ExitStack() as unless_usable:
        database = sqlite3.connect(path or ":memory:", timeout=2, check_same_thread=False)
        unless_usable.callback(database.close)
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > len(migrations):
            raise NewerFormatError(f"its format {version} is from a newer stationd")
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        for number, script in enumerate(migrations[version:], version + 1):
            database.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
        unless_usable.pop_all()
    return database


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_checked(
    path: Path, migrations: Migrations, salvaged: Sequence[str] = ()
) -> tuple[sqlite3.Connection, Path | None]:
    """A damaged file is kept under the name returned, and the readable rows of `salvaged` carry over."""
    try:
        with contextlib.ExitStack() as unless_sound:
            database = unless_sound.enter_context(contextlib.closing(connect(path, migrations)))
            if database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
                unless_sound.pop_all()
                return database, None
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
    aside = set_aside(path)
    database = connect(path, migrations)
    damaged = sqlite3.connect(f"{aside.resolve().as_uri()}?mode=ro", uri=True)
    with contextlib.closing(damaged), database:
        for table in salvaged:
            for direction in ("ASC", "DESC"):  # up to the damage, from both ends
                with contextlib.suppress(sqlite3.DatabaseError):
                    for row in damaged.execute(f"SELECT * FROM {table} ORDER BY rowid {direction}"):
                        database.execute(f"REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)
    return database, aside


def set_aside(path: Path) -> Path:
    aside = next(one for n in count(1) if not (one := Path(f"{path}.damaged-{n}")).exists())
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside
