"""Reading the ledger without holding up the guard."""

import math
from collections.abc import AsyncIterator

from controller.ledger.session import Session
from controller.ledger.store import Ledger
from drivers.web.shared import politely

#: Ids rise with time, except after a wrong date or a queue of offline starts. So a search ends only after
#: this many sessions in a row that are too old.
_OLDER_IN_A_ROW = 2000


async def sessions_between(
    ledger: Ledger, since: float = -math.inf, until: float = math.inf
) -> AsyncIterator[Session]:
    """Sessions and orphan stops that started in this span, newest first.

    The filter is applied here, because the ledger's own would block the event loop for a whole scan.
    """
    older = 0
    async for session in politely(ledger.sessions()):
        older = older + 1 if session.started < since else 0
        if older >= _OLDER_IN_A_ROW:
            return
        if since <= session.started < until:
            yield session
