"""The queue's SQLite file, worked from a thread so that a slow disk never holds up the guard."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from drivers.alarms import Alarms
from drivers.database import connect, is_damage, open_checked, set_aside

T = TypeVar("T")
Job = Callable[[sqlite3.Connection], T]
RETURN_S = 30.0
#: A charger gets its reply after this long, even if the disk has not answered.
DISK_PATIENCE_S = 4.0
_FAILURES = (OSError, sqlite3.Error)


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
        #: When to try the file again. None means never, as when it holds messages that the copy in memory
        #: lacks.
        self._return_at: float | None = None
        try:
            self._database, self._set_aside = open_checked(path, migrations)
        except _FAILURES as error:
            self._database, self._problem = connect(None, self._migrations), str(error)
            self._return_at = None if path.is_file() else 0.0
        self._report()

    def at_start(self, job: Job[T]) -> T:
        """Run a job that only reads, at once. Use it only before the first `submit`."""
        return job(self._database)

    def submit(self, job: Job[T]) -> asyncio.Future[T]:
        """Queue a job. Cancelling the future does not undo the job.

        The future is done once the job's changes are on disk, or an alarm says why they are not.
        """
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
            self._database, self._problem = connect(None, self._migrations), str(error)
            if not is_damage(error):
                with contextlib.suppress(sqlite3.Error):
                    file.backup(self._database)
                    self._return_at = time.monotonic() + RETURN_S
        if is_damage(error):
            with contextlib.suppress(*_FAILURES):
                self._set_aside = set_aside(self._path)
                self._database, self._problem = connect(self._path, self._migrations), None

    def _return_to_file(self) -> None:
        self._return_at = time.monotonic() + RETURN_S
        with contextlib.suppress(*_FAILURES), contextlib.ExitStack() as unless_written:
            file = unless_written.enter_context(contextlib.closing(connect(self._path, self._migrations)))
            self._database.backup(file, progress=_fail_if_locked)
            unless_written.pop_all()
            self._database.close()
            self._database, self._problem, self._return_at = file, None, None

    def _report(self) -> None:
        text = f"cannot write the back office's queue {self._path}, keeping it in memory: {self._problem}"
        self._alarms.set("backoffice-disk", self._problem and text)
        if self._set_aside is not None:
            text = f"the back office's queue was damaged; its messages are unsent, in {self._set_aside}"
            self._alarms.set("backoffice-damaged", text)


def _fail_if_locked(status: int, _left: int, _pages: int) -> None:
    """Abort a backup to a locked database, which would otherwise wait for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("database is locked")
