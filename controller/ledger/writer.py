"""Writes the ledger from a thread, so that a slow disk never holds up the guard."""

import asyncio
from itertools import count

from controller.ledger.store import Ledger
from drivers.alarms import Alarms

_WRITE_EVERY_S = 2.0
_PRUNE_EVERY = 43_200  # writes: once a day
#: A charger gets its reply after this long, even if the disk has not answered.
_PATIENCE_S = 4.0


class LedgerWriter:
    def __init__(self, ledger: Ledger, alarms: Alarms) -> None:
        self._ledger, self._alarms = ledger, alarms
        self._turn = asyncio.Lock()
        self._next: asyncio.Task[None] | None = None

    async def flush(self) -> bool:
        """Wait until all that was saved before this call is on disk, or an alarm says why not.

        Callers that arrive during one write share the next. Returns False if the disk hangs.
        """
        if self._next is None:
            self._next = asyncio.create_task(self._write())
        done, _ = await asyncio.wait([self._next], timeout=_PATIENCE_S)
        self._alarms.set("ledger-slow", None if done else "the disk is slow: sessions wait in memory")
        return bool(done)

    async def run(self) -> None:
        for writes in count():
            await self.flush()
            if writes % _PRUNE_EVERY == 0:
                async with self._turn:
                    self._ledger.written({}, await asyncio.to_thread(self._ledger.prune))
            await asyncio.sleep(_WRITE_EVERY_S)

    async def close(self) -> None:
        if await self.flush():
            self._ledger.close()

    async def _write(self) -> None:
        async with self._turn:
            self._next = None
            if batch := self._ledger.take():
                self._ledger.written(batch, await asyncio.to_thread(self._ledger.write, batch))
