"""The queue's SQLite file, worked from a thread so that a slow disk never holds up the guard."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from controller.alarms import Alarms
from controller.ledger.database import NewerFormatError, is_damage

T = TypeVar("T")
Job = Callable[[sqlite3.Connection], T]
RETURN_S = 30.0
#: A charger gets its reply after this long, even if the disk has not answered.
DISK_PATIENCE_S = 4.0
_FAILURES = (OSError, sqlite3.Error, NewerFormatError)


class Disk:
    """Jobs run in the order given, and those that arrive during one write share the next.

    When the file fails, work goes on in a copy in memory, which is written back once that is possible.
    """

    def __init__(self, path: Path, migrations: Sequence[str], alarms: Alarms) -> None:
        self._path, self._migrations, self._alarms = path, migrations, alarms
        self._jobs: list[tuple[Job[Any], asyncio.Future[Any]]] = []
        self._working: asyncio.Task[None] | None = None
        self._problem: str | None = None
        self._set_aside: Path | None = None
        #: When to try the file again. Never, if it holds messages that the copy lacks.
        self._return_at: float | None = None
        try:
            self._database = self._open_sound()
        except _FAILURES as error:
            self._database, self._problem = self._open(":memory:"), str(error)
            self._return_at = None if path.is_file() else 0.0
        self._report()

    def at_start(self, job: Job[T]) -> T:
        """For reading, before the first `submit`."""
        return job(self._database)

    def submit(self, job: Job[T]) -> asyncio.Future[T]:
        """Done once the job's changes are on disk, or an alarm says why not. Cancelling does not undo it."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.append((job, future))
        if self._working is None or self._working.done():
            self._working = asyncio.create_task(self._work())
        return future

    async def close(self) -> None:
        if self._return_at is not None:
            self._return_at = 0.0
        done, _ = await asyncio.wait([self.submit(lambda _: None)], timeout=DISK_PATIENCE_S)
        if done and not self._jobs:
            self._database.close()

    async def _work(self) -> None:
        while self._jobs:
            batch, self._jobs = self._jobs, []
            try:
                results = await asyncio.to_thread(self._run, [job for job, _ in batch])
            except Exception as error:
                results = [error] * len(batch)
            self._report()
            for (_, future), result in zip(batch, results, strict=True):
                if not future.done():
                    (future.set_exception if isinstance(result, Exception) else future.set_result)(result)

    def _run(self, jobs: list[Job[Any]]) -> list[Any]:
        if self._return_at is not None and time.monotonic() >= self._return_at:
            self._return_to_file()
        try:
            return self._commit(jobs)
        except sqlite3.Error as error:
            if self._problem is not None:
                raise
            self._leave_file(error)
            return self._commit(jobs)

    def _commit(self, jobs: list[Job[Any]]) -> list[Any]:
        with self._database:
            return [job(self._database) for job in jobs]

    def _leave_file(self, error: Exception) -> None:
        with contextlib.closing(self._database) as file:
            self._database, self._problem = self._open(":memory:"), str(error)
            if not is_damage(error):
                with contextlib.suppress(sqlite3.Error):
                    file.backup(self._database)
                    self._return_at = time.monotonic() + RETURN_S
        if is_damage(error):
            with contextlib.suppress(*_FAILURES):
                self._database, self._problem = self._replace_damaged(), None

    def _return_to_file(self) -> None:
        self._return_at = time.monotonic() + RETURN_S
        with contextlib.suppress(*_FAILURES), contextlib.ExitStack() as unless_written:
            file = unless_written.enter_context(contextlib.closing(self._open(self._path)))
            self._database.backup(file, progress=_fail_if_locked)
            unless_written.pop_all()
            self._database.close()
            self._database, self._problem, self._return_at = file, None, None

    def _open_sound(self) -> sqlite3.Connection:
        try:
            with contextlib.closing(self._open(self._path)) as file:
                sound = file.execute("PRAGMA quick_check(1)").fetchone() == ("ok",)
        except sqlite3.DatabaseError as error:
            if not is_damage(error):
                raise
            sound = False
        return self._open(self._path) if sound else self._replace_damaged()

    def _replace_damaged(self) -> sqlite3.Connection:
        names = (Path(f"{self._path}.damaged-{number}") for number in count(1))
        self._set_aside = next(name for name in names if not name.exists())
        for part in self._path.parent.glob(f"{self._path.name}-*"):
            part.rename(f"{self._set_aside}{part.name.removeprefix(self._path.name)}")
        self._path.rename(self._set_aside)
        return self._open(self._path)

    def _open(self, path: Path | str) -> sqlite3.Connection:
        if isinstance(path, Path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(mode=0o600)  # it holds RFID tags
        with contextlib.ExitStack() as unless_usable:
            database = sqlite3.connect(path, timeout=2, check_same_thread=False)
            unless_usable.callback(database.close)
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > len(self._migrations):
                raise NewerFormatError(f"its format {version} is from a newer stationd")
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            for script in self._migrations[version:]:
                version += 1
                database.executescript(f"BEGIN; {script} PRAGMA user_version = {version}; COMMIT;")
            unless_usable.pop_all()
        return database

    def _report(self) -> None:
        text = f"cannot write the back office's queue {self._path}, keeping it in memory: {self._problem}"
        self._alarms.set("backoffice-disk", self._problem and text)
        if self._set_aside is not None:
            text = f"the back office's queue was damaged; its messages are unsent, in {self._set_aside}"
            self._alarms.set("backoffice-damaged", text)


def _fail_if_locked(status: int, _left: int, _pages: int) -> None:
    """Otherwise a backup waits for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("database is locked")
