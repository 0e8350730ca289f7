"""Who may charge: the site file's tags, the operator's, and those that are let in for a while."""

import hashlib

from controller.ledger.store import Ledger
from drivers.ocpp.settings import OcppSettings

MOST_TAGS = 10_000


def _normal(tag: str) -> str:
    """OCPP compares tags without regard to case."""
    return tag.strip().casefold()


def pseudonym(tag: str | None) -> str | None:
    """A stable name for a tag, to learn a driver's habits by."""
    return hashlib.sha256(_normal(tag).encode(errors="replace")).hexdigest()[:12] if tag else None


class Tags:
    def __init__(self, settings: OcppSettings, ledger: Ledger) -> None:
        self._free_vend, self._ledger = settings.free_vend, ledger
        self.listed = frozenset(_normal(tag.get_secret_value()) for tag in settings.tags)
        #: The operator's tags, each with a label.
        self.added: dict[str, str] = ledger.get("tags", {})
        self._guests: dict[str, float] = {}

    def allows(self, tag: str | None, utc: float) -> bool:
        if self._free_vend or tag is None:
            return self._free_vend
        tag = _normal(tag)
        return tag in self.listed or tag in self.added or self._guests.get(tag, 0.0) > utc

    def admit(self, tag: str, utc: float, until: float) -> None:
        """Let a tag in for a while, as for a remote start or a reservation."""
        self._guests = {guest: end for guest, end in self._guests.items() if end > utc}
        self._guests[_normal(tag)] = until

    def add(self, tag: str, label: str) -> None:
        if len(self.added) >= MOST_TAGS:
            raise ValueError(f"there are already {MOST_TAGS} tags")
        self.added[_normal(tag)] = label
        self._ledger.put("tags", self.added)

    def remove(self, tag: str) -> None:
        self.added.pop(_normal(tag), None)
        self._ledger.put("tags", self.added)
