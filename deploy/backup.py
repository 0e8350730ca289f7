#!/usr/bin/env python3
"""Copy a station's or a coordinator's data directory, also while the daemon writes to it."""

import argparse
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path


def copy_database(source: Path, target: Path) -> None:
    """One snapshot, in one file, with the commits that are still in the write-ahead log."""
    with (
        closing(sqlite3.connect(f"{source.resolve().as_uri()}?mode=rw", uri=True, timeout=30)) as live,
        closing(sqlite3.connect(target)) as copy,
    ):
        live.backup(copy)
        if copy.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("it is damaged")


def back_up(data_dir: Path, backup: Path) -> None:
    """`backup` appears only once it is complete."""
    databases = sorted(data_dir.glob("*.sqlite"))
    if not databases:
        raise OSError(f"{data_dir}: there is no database that this user can read")
    if backup.exists():
        raise OSError(f"{backup}: exists already")
    backup.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=backup.parent, prefix=".partial-") as scratch:
        partial = Path(scratch, "backup")
        partial.mkdir()
        for database in databases:
            try:
                copy_database(database, partial / database.name)
            except sqlite3.Error as error:
                raise OSError(f"{database}: {error}") from error
        if (data_dir / "token").exists():
            shutil.copyfile(data_dir / "token", partial / "token")
        partial.rename(backup)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("backup", type=Path, help="a folder that does not exist yet")
    arguments = parser.parse_args()
    os.umask(0o077)  # the copies hold tags and the token
    try:
        back_up(arguments.data_dir, arguments.backup)
    except OSError as error:
        parser.exit(2, f"{parser.prog}: {error}\n")


if __name__ == "__main__":
    main()
