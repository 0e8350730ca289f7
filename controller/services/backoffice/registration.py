"""Whether the back office has accepted a charger's latest boot. The charger itself never waits for that."""

import hashlib
import time

from drivers.backoffice.settings import Account
from drivers.charger import Memory
from drivers.ocpp import lenient
from drivers.ocpp.frames import Error, Payload, Result
from drivers.ocpp.settings import Version

USUAL_HEARTBEAT_S, USUAL_RETRY_S, LONGEST_RETRY_S = 300, 30, 3600


class Registration:
    def __init__(self, charger: str, account: Account, memory: Memory) -> None:
        self._memory, self._key = memory, f"backoffice-boot:{charger}"
        self._address_digest = hashlib.sha256(account.address.encode()).hexdigest()[:16]
        kept = memory.get(self._key, {})
        self._boot: Payload | None = kept.get("boot")
        self._version: Version | None = kept.get("version")
        self._accepted: bool = kept.get("accepted_by") == self._address_digest
        self.heartbeat_s: int = kept.get("heartbeat_s", USUAL_HEARTBEAT_S)
        self.retry_at = 0.0
        #: What the back office said instead of accepting.
        self.refusal: str | None = None

    def due(self, version: Version) -> Payload | None:
        """The boot message that the back office must accept before anything else is sent, if any."""
        return None if self._accepted or version != self._version else self._boot

    def booted(self, version: Version, payload: Payload) -> None:
        self._version, self._boot = version, payload
        self.again()

    def again(self) -> bool:
        """Send the last boot once more. False if there has been none."""
        self._accepted, self.retry_at = False, 0.0
        self._keep()
        return self._boot is not None

    def answered(self, boot: Payload, reply: Result | Error) -> None:
        payload = reply.payload if isinstance(reply, Result) else {}
        status, interval_s = payload.get("status"), max(0, lenient.integer(payload.get("interval")) or 0)
        if status == "Accepted":
            self._accepted, self.refusal = boot is self._boot, None
            self.set_heartbeat(interval_s)
        else:
            self.refusal = (
                "keeps the charger pending" if status == "Pending" else "refuses the charger's boot"
            )
            self.retry_at = time.monotonic() + min(interval_s or USUAL_RETRY_S, LONGEST_RETRY_S)

    def set_heartbeat(self, interval_s: int) -> None:
        self.heartbeat_s = interval_s or USUAL_HEARTBEAT_S
        self._keep()

    def _keep(self) -> None:
        boot = {"boot": self._boot, "version": self._version, "heartbeat_s": self.heartbeat_s}
        self._memory.put(self._key, boot | {"accepted_by": self._address_digest if self._accepted else None})
