"""The back office's charging profiles for one charger.

They are never sent on to the charger. They are combined into one cap per outlet, which the guard keeps to.
"""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property

from controller.chargers.connector import ChargerState
from controller.chargers.tags import pseudonym
from controller.ledger.session import Session
from drivers.backoffice.profiles import DEFAULT, EXTERNAL, MAXIMUMS, TRANSACTION, Profile
from drivers.charger import Capped, Memory, Outlet
from drivers.ocpp.frames import Payload

MAX_PROFILES = 64
#: How long the profile in a remote start waits for its transaction.
AWAIT_START_S = 600


@dataclass(eq=False)
class Installed:
    """One stored profile. The fields are the stored format: add to them only with defaults."""

    wire: Payload
    #: 0 is the whole charger, or in a remote start any connector.
    connector: int
    received: float
    #: The session that a TxProfile applies to. None while it waits for `driver` to start one.
    session: int | None = None
    driver: str | None = None

    @cached_property
    def profile(self) -> Profile:
        return Profile.read(self.wire)

    @property
    def waits(self) -> bool:
        return self.profile.purpose == TRANSACTION and self.session is None


class Caps:
    def __init__(self, charger: ChargerState, memory: Memory, publish: Callable[[Capped], None]) -> None:
        self._charger, self._memory, self._publish = charger, memory, publish
        self._key = f"backoffice-profiles:{charger.settings.id}"
        self.installed = [Installed(**fields) for fields in memory.get(self._key, [])]
        self._in_force: dict[int, tuple[float | None, float | None]] = {}

    def sessions(self) -> dict[int, Session]:
        return {one.outlet.connector: one.session for one in self._charger.connectors if one.session}

    def install(self, new: Installed, utc: float) -> bool:
        """Store a profile. Returns False if it cannot be used as a cap.

        It replaces any profile with the same id, or with the same connector, purpose and stack level.
        """
        try:
            profile = new.profile
        except ValueError:
            return False
        place = new.connector, profile.purpose, profile.level
        kept = [
            one
            for one in self.installed
            if one.profile.id != profile.id
            and (one.connector, one.profile.purpose, one.profile.level) != place
        ]
        whole = profile.purpose in MAXIMUMS
        if (
            len(kept) >= MAX_PROFILES
            or not (new.connector == 0 or new.connector in self._numbers())
            or (whole and new.connector)
            # The voltage of a car's battery is unknown here, so its current cannot be turned into a power.
            or (self._charger.settings.kind == "dc" and not profile.in_watts and not whole)
        ):
            return False
        self.replace([*kept, new], utc)
        return True

    def replace(self, installed: list[Installed], utc: float) -> None:
        self.installed = installed
        self._save()
        self.review(utc)

    def review(self, utc: float) -> None:
        """Match waiting profiles to sessions, drop those that are over, and publish changed caps."""
        if not (self.installed or self._in_force):
            return
        sessions = self.sessions()
        bound = [_bind(one, sessions) for one in self.installed if one.waits]
        kept = [one for one in self.installed if _lives(one, sessions, utc)]
        if any(bound) or len(kept) < len(self.installed):
            self.installed = kept
            self._save()
        for number in (0, *self._numbers()):
            cap = self._cap(number, sessions, utc)
            if cap != self._in_force.pop(number, (None, None)):
                self._publish(Capped(Outlet(self._charger.settings.id, number), *cap))
            if cap != (None, None):
                self._in_force[number] = cap

    def _numbers(self) -> list[int]:
        return [one.outlet.connector for one in self._charger.connectors]

    def _save(self) -> None:
        self._memory.put(self._key, [asdict(one) for one in self.installed])

    def _cap(
        self, number: int, sessions: dict[int, Session], utc: float
    ) -> tuple[float | None, float | None]:
        """The connector's cap now, in amperes and in kilowatts. None where there is no limit."""
        starts = [session.started for connector, session in sessions.items() if number in (0, connector)]

        def ruling(purposes: Iterable[str], connectors: Iterable[int]) -> tuple[bool, float] | None:
            """The limit of the highest stack level that has one now."""
            ranked = [
                (one.profile.level, one.connector, one.profile.in_watts, limit)
                for one in self.installed
                if one.profile.purpose in purposes and one.connector in connectors and not one.waits
                if (limit := one.profile.limit_at(utc, min(starts, default=utc))) is not None
            ]
            return max(ranked)[2:] if ranked else None

        limits = [ruling(MAXIMUMS, [number]), ruling([EXTERNAL], [number])]
        if number:
            limits.append(ruling([TRANSACTION], [number]) or ruling([DEFAULT], [0, number]))
        currents_a = [limit for in_watts, limit in filter(None, limits) if not in_watts]
        powers_kw = [limit / 1000 for in_watts, limit in filter(None, limits) if in_watts]
        return min(currents_a, default=None), min(powers_kw, default=None)


def _bind(waiting: Installed, sessions: dict[int, Session]) -> bool:
    for connector, session in sessions.items():
        its_driver = pseudonym(session.tag) == waiting.driver
        if waiting.connector == connector or (not waiting.connector and its_driver):
            waiting.connector, waiting.session = connector, session.id
            return True
    return False


def _lives(one: Installed, sessions: dict[int, Session], utc: float) -> bool:
    if one.profile.is_over(utc):
        return False
    if one.waits:
        return utc - one.received < AWAIT_START_S
    return one.session is None or any(session.id == one.session for session in sessions.values())
