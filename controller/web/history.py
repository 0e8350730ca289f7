"""Reading the ledger without holding up the guard."""

import math
from collections.abc import AsyncIterator

from controller.ledger.session import Session
from controller.ledger.store import Ledger
from drivers.web.shared import politely

#: Ids follow time, except after a wrong date or a queue of offline starts. This many older ones end a search.
_OLDER_IN_A_ROW = 2000


async def sessions_between(
    ledger: Ledger, since: float = -math.inf, until: float = math.inf
) -> AsyncIterator[Session]:
    """Sessions and orphans by their start, newest first. The ledger's own filter would scan in one piece."""
    older = 0
    async for session in politely(ledger.sessions()):
        older = older + 1 if session.started < since else 0
        if older >= _OLDER_IN_A_ROW:
            return
        if since <= session.started < until:
            yield session
