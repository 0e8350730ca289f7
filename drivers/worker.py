"""A process for solvers, so that the event loop never waits for one."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

T = TypeVar("T")
_START_S = 60.0


class WorkerError(Exception):
    """The job raised, missed its deadline or took the process down."""


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        os._exit(0)


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        while True:
            job, arguments = pipe.recv()
            pipe.send(None)  # the job's imports are done: its deadline starts here
            try:
                pipe.send((True, job(*arguments)))
            except Exception as error:
                pipe.send((False, f"{type(error).__name__}: {error}"))
    except (EOFError, OSError):
        return


def _exchange(pipe: Connection, request: object, deadline_s: float) -> Any:
    pipe.send(request)
    for patience_s in (_START_S, deadline_s):
        if not pipe.poll(patience_s):
            raise TimeoutError(f"no result within {patience_s:g} s")
        reply = pipe.recv()
    return reply


class Worker:
    """Runs one job at a time. A late or crashed process is killed, and the next job gets a new one."""

    def __init__(self) -> None:
        self._child: tuple[BaseProcess, Connection] | None = None
        self._turn = asyncio.Lock()

    async def run(self, job: Callable[..., T], *arguments: object, deadline_s: float) -> T:
        """Call a module-level function. The deadline is in real seconds."""
        async with self._turn:
            try:
                succeeded, value = await asyncio.to_thread(
                    _exchange, self._pipe(), (job, arguments), deadline_s
                )
            except (EOFError, OSError) as error:
                self.close()
                raise WorkerError(str(error) or "the worker process died") from error
            except asyncio.CancelledError:
                self.close()
                raise
        if not succeeded:
            raise WorkerError(value)
        result: T = value
        return result

    def _pipe(self) -> Connection:
        if self._child is None:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), name="stationd-worker", daemon=True)
            process.start()
            theirs.close()
            self._child = process, ours
        return self._child[1]

    def close(self) -> None:
        if self._child is not None:
            process, _ = self._child
            self._child = None
            process.kill()
            process.join()
