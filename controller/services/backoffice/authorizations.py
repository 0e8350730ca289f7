"""A cache of what back offices have said about tags, used while they do not answer."""

import hashlib

from controller.chargers.tags import pseudonym
from drivers.backoffice.messages import Verdict
from drivers.backoffice.settings import Account
from drivers.charger import Memory

MOST_AUTHORIZATIONS = 5000
KEPT_S = 30 * 86_400
_KEY = "backoffice-verdicts"
#: The statuses worth caching. Other refusals apply only to one place or moment.
_LASTING = ("accepted", "blocked", "expired", "invalid", "nocredit", "unknown")


class AuthorizationCache:
    def __init__(self, memory: Memory) -> None:
        self._memory, self._changed = memory, False
        #: By digest, oldest first: whether the tag was accepted, when, and until when that counts.
        self._known: dict[str, tuple[bool, float, float]] = memory.get(_KEY, {})

    def learn(self, account: Account, tag: str | None, authorization: Verdict | None, utc: float) -> None:
        if tag is None or authorization is None or authorization.status not in _LASTING:
            return
        until = (
            min(utc + KEPT_S, authorization.expires)
            if authorization.accepted and authorization.expires
            else utc + KEPT_S
        )
        self.forget(account, tag)
        self._known[_digest(account, tag)] = authorization.accepted, int(utc), int(until)
        if len(self._known) > MOST_AUTHORIZATIONS:
            del self._known[next(iter(self._known))]

    def forget(self, account: Account, tag: str | None) -> None:
        self._known.pop(_digest(account, tag), None)
        self._changed = True

    def about(self, account: Account, tag: str | None, utc: float, within_s: float = KEPT_S) -> bool | None:
        """Whether the tag was accepted. None if no answer from the last `within_s` is still valid."""
        accepted, at, until = self._known.get(_digest(account, tag), (False, 0.0, 0.0))
        return accepted if utc < min(until, at + within_s) else None

    def save(self) -> None:
        if self._changed:
            self._changed = False
            self._memory.put(_KEY, self._known)


def _digest(account: Account, tag: str | None) -> str:
    return hashlib.sha256(f"{account.url} {pseudonym(tag)}".encode()).hexdigest()[:16]
