"""Conditions that the operator should know of. Each is logged once when it begins and once when it ends."""

import logging
from collections.abc import Iterator

log = logging.getLogger(__name__)
_MOST = 10_000


class Alarms:
    def __init__(self) -> None:
        self._active: dict[str, str] = {}

    def set(self, key: str, text: str | None) -> None:
        """Raise or reword an alarm, or with None clear it."""
        if text is None:
            if (was := self._active.pop(key, None)) is not None:
                log.info("cleared: %r", was)
        elif key in self._active:
            self._active[key] = text
        elif len(self._active) < _MOST:
            log.warning("%r", text)
            self._active[key] = text

    def __contains__(self, key: str) -> bool:
        return key in self._active

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._active.items())

    def __len__(self) -> int:
        return len(self._active)
