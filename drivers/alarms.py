"""Conditions that the operator should know of. Each is logged once when it begins and once when it ends."""

import logging

log = logging.getLogger(__name__)
_MOST = 10_000


class Alarms(dict[str, str]):
    """The text of each active alarm, by key."""

    def set(self, key: str, text: str | None) -> None:
        """Raise or reword an alarm, or with None clear it."""
        if text is None:
            if (was := self.pop(key, None)) is not None:
                log.info("cleared: %r", was)
        elif key in self:
            self[key] = text
        elif len(self) < _MOST:
            log.warning("%r", text)
            self[key] = text
