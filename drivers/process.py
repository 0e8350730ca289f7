"""Being a daemon: logs, signals, supervised services and systemd's notifications."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any

log = logging.getLogger(__name__)
_RESTART_S = 5.0
_SYSLOG_LEVELS = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
#: These log whole frames, tags and passwords included, or each request.
_TALKATIVE = ("websockets", "ocpp", "pymodbus", "amqtt", "transitions", "httpx", "httpcore", "mqtt")


class _JournalFormatter(logging.Formatter):
    """The journal adds the time itself, and reads each line's level from its prefix."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_SYSLOG_LEVELS.get(record.levelno, 2)}>"
        return "\n".join(prefix + line for line in super().format(record).splitlines())


def set_up_logging(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    if "JOURNAL_STREAM" in os.environ:
        handler.setFormatter(_JournalFormatter("%(name)s: %(message)s"))
    else:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.CRITICAL)


def notify_systemd(state: str) -> None:
    """sd_notify(3). Does nothing when systemd is not listening."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)


def run_until_signal(main: Coroutine[Any, Any, None]) -> None:
    """SIGINT and SIGTERM cancel `main`, once, so that it can clean up."""

    async def supervise() -> None:
        task = asyncio.ensure_future(main)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())


@contextlib.asynccontextmanager
async def running(daemon: Coroutine[Any, Any, None], ready: asyncio.Event) -> AsyncIterator[None]:
    """Run a daemon for the length of the block, which begins once it is ready. A failed start raises."""
    task, waiting = asyncio.create_task(daemon), asyncio.create_task(ready.wait())
    try:
        await asyncio.wait([task, waiting], return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            yield
    finally:
        waiting.cancel()
        task.cancel()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()


async def keep_running(
    name: str, service: Callable[[], Awaitable[None]], report: Callable[[str, str | None], None]
) -> None:
    """Start a service again whenever it fails, so that one fault does not take load management down."""
    while True:
        try:
            await service()
            return
        except Exception as error:
            log.exception("%s failed", name)
            report(f"service:{name}", f"{name} failed, and was started again: {type(error).__name__}")
            await asyncio.sleep(_RESTART_S)
