"""Getting leases and fail-safe defaults onto one connected charger, in a form that it takes."""

import asyncio
import math
from collections.abc import Callable

from drivers.charger import Lease, Outcome, Step
from drivers.clock import Now
from drivers.ocpp import profiles
from drivers.ocpp.channel import Channel
from drivers.ocpp.frames import Payload
from drivers.ocpp.outbound import Outbound, outcome
from drivers.ocpp.profiles import Form, Profile
from drivers.ocpp.rpc import NoReply, Priority, Request
from drivers.ocpp.settings import ProfileKind, Unit, Version
from drivers.ocpp.state import ChargerState, lease_key

#: Profile ids are these plus the connector, so that a new profile replaces the old one.
DEFAULT_ID, LEASE_ID = 1, 100
#: A start of "now" may not be active yet.
LEASE_BACKDATE_S = 60
DEFAULT_BACKDATE_S = 2 * 86400
#: A charger may refuse only because it is busy, or has not yet taken in the transaction's id.
REPEAT_AFTER_S = 0.2


class Limiter:
    def __init__(
        self,
        charger: ChargerState,
        channel: Channel,
        outbound: Outbound,
        version: Version,
        punctuality_changed: Callable[[], None],
    ) -> None:
        self._charger = charger
        self._channel = channel
        self._outbound = outbound
        self._version = version
        self._punctuality_changed = punctuality_changed
        #: Set while the charger is known to hold our fail-safe.
        self.default_stored = asyncio.Event()
        self._default: tuple[Step, int] | None = None
        self._default_from = -math.inf
        self._epoch = 0  # counts doubts, so that a write which began before one does not settle it
        self._default_lock = asyncio.Lock()
        self._newest: dict[int, object] = {}
        #: The forms that it has accepted, for defaults (False) and for leases (True).
        self._proven: dict[bool, Form] = {}

    @property
    def can_discharge(self) -> bool:
        return self._version == "2.1" and self._charger.capabilities.discharge is not False

    @property
    def unit(self) -> Unit:
        """The unit in which it has taken a profile, or else the one that is tried first."""
        return next((form.unit for form in self._proven.values()), self.units()[0])

    @property
    def lease_level(self) -> int:
        """The stack level of leases.

        It is one higher where leases are default profiles in OCPP 2.x, which refuses an EVSE's default
        profile on the same level as the whole station's.
        """
        link = self._charger.link
        return link.stack_level + (link.default_profiles_only and self._version != "1.6")

    def forget(self) -> None:
        """Assume that the charger has lost its profiles, or ignored the form in which it accepted them."""
        self._proven.clear()
        self._doubt_default()

    def units(self) -> list[Unit]:
        """The units to try, best first.

        Only those that the charger says it supports are tried, because a wrong one may be accepted and
        ignored.
        """
        link = self._charger.link
        if link.limit_unit:
            return [link.limit_unit]
        order: list[Unit] = ["A", "W"] if link.kind == "ac" else ["W", "A"]
        return [unit for unit in order if unit in (self._charger.capabilities.units or order)]

    async def set_limit(self, lease: Lease) -> Outcome:
        charger, connector, asked = self._charger, lease.outlet.connector, self._charger.clock.mono()
        turn = self._newest[connector] = object()
        record = charger.transaction(lease.transaction)
        if record.connector is None:  # the host remembers it from before a restart
            record.connector = connector
            charger.running.setdefault(connector, lease.transaction)
        punctual = relative = True

        def request(form: Form) -> Request | None:
            nonlocal punctual, relative
            if self._newest[connector] is not turn:
                return None
            profile, punctual = self._lease_profile(lease, form, asked)
            if (message := self._outbound.set_profile(profile)) is None:
                return None
            relative = form.kind == "relative"
            if not relative:
                charger.clock_free.discard(connector)
            # Time in the queue would be added to a schedule that counts from its arrival.
            urgent = lease.urgent or (relative and charger.link.relative_from_receipt)
            self._note(connector, punctual and charger.punctual.get(connector, True))
            return Request(*message, Priority.URGENT if urgent else Priority.LIMIT, lease_key(connector))

        result = await self._try_forms(request, is_lease=True, prefer=self._best_kind(lease, asked))
        if result is Outcome.ACCEPTED and self._newest[connector] is turn:
            if relative:
                charger.clock_free.add(connector)
            self._note(connector, punctual)
        return result

    def release(self, connector: int) -> None:
        """Drop a connector's lease once its transaction has ended. A TxProfile ends with the transaction."""
        self._newest[connector] = None
        if self._charger.link.default_profiles_only and self.default_stored.is_set():
            message = self._outbound.clear_profile(LEASE_ID + connector)
            self._channel.post(Request(*message, Priority.LIMIT, lease_key(connector)))
        self._charger.punctual.pop(connector, None)
        self._punctuality_changed()

    async def set_default(self, failsafe: Step, phases: int) -> Outcome:
        async with self._default_lock:
            if self.default_stored.is_set() and self._default == (failsafe, phases):
                return Outcome.ACCEPTED
            start = max(0, int(self._earliest()) - DEFAULT_BACKDATE_S)
            self.default_stored.clear()
            self._default, self._default_from = (failsafe, phases), start
            epoch, link = self._epoch, self._charger.link
            result = await self._store_default(0, failsafe, phases, start)
            if result is Outcome.REJECTED and not link.default_profiles_only:
                for connector in range(1, link.connectors + 1):
                    result = await self._store_default(connector, failsafe, phases, start)
                    if result is not Outcome.ACCEPTED:
                        return result
                self._charger.default_per_connector = True
                self._charger.deviate("default_per_connector", "it takes default profiles only per connector")
            if result is Outcome.ACCEPTED and epoch == self._epoch:
                self.default_stored.set()
            return result

    def default_starts_too_late(self) -> bool:
        """Whether the charger's clock shows that its default profile is not yet in force.

        This is True only once for each default.
        """
        if self._default_from <= self._earliest():
            return False
        self._default_from = -math.inf
        self._doubt_default()
        return True

    def _earliest(self) -> float:
        return min(self._charger.its_clock.oldest, self._charger.clock.utc())

    def _doubt_default(self) -> None:
        self._epoch += 1
        self.default_stored.clear()

    async def restore_default(self) -> None:
        self._doubt_default()
        if self._default:
            await self.set_default(*self._default)

    async def _store_default(self, connector: int, failsafe: Step, phases: int, start: int) -> Outcome:
        link, steps = self._charger.link, profiles.without_discharge([failsafe])

        def request(form: Form) -> Request | None:
            begin = start if form.kind == "absolute" else None
            schedule = profiles.schedule(steps, form, link, phases, begin, 0)
            profile = Profile(DEFAULT_ID + connector, connector, link.stack_level, None, schedule)
            message = self._outbound.set_profile(profile)
            return Request(*message, Priority.LIMIT) if message else None

        return await self._try_forms(request, is_lease=False, prefer="absolute")

    def _forms(self, is_lease: bool, prefer: ProfileKind) -> list[Form]:
        """The forms of profile to try, best first.

        A form that has worked is kept, because a later refusal then has another cause.
        """
        units = self.units()
        kinds: list[ProfileKind] = [prefer, "relative" if prefer == "absolute" else "absolute"]
        proven = self._proven.get(is_lease)
        known = proven or self._proven.get(not is_lease)
        if known and known.unit in units:
            units = [known.unit]
        if pinned := self._charger.link.profile_kind:
            kinds = [pinned]
        elif proven and prefer in (proven.kind, self._charger.refused_kind):
            kinds = [proven.kind]
        roundings = [True] if known and known.whole_amps else [False, True]
        return [Form(unit, kind, whole) for kind in kinds for unit in units for whole in roundings]

    async def _try_forms(
        self, build: Callable[[Form], Request | None], is_lease: bool, prefer: ProfileKind
    ) -> Outcome:
        forms, worst = self._forms(is_lease, prefer), Outcome.REJECTED
        pending, may_repeat = list(forms), True
        refused: list[Payload] = []
        while pending and (request := build(form := pending.pop(0))):
            if request.payload in refused:  # there was nothing to round
                continue
            reply = await self._channel.request(request)
            result = outcome(reply)
            if result is Outcome.ACCEPTED:
                self._accepted(form, forms[0], is_lease)
                return result
            worst = result if result is Outcome.UNANSWERED else worst
            if isinstance(reply, NoReply):
                return worst
            if may_repeat and (is_lease or request.overlapped):
                pending, may_repeat = [form, *pending], False
                await asyncio.sleep(REPEAT_AFTER_S)
            else:
                refused.append(request.payload)
        if refused and not pending:
            self._charger.deviate("profile_rejected", f"it refused a {'lease' if is_lease else 'default'}")
        return worst

    def _accepted(self, form: Form, first: Form, is_lease: bool) -> None:
        self._proven[is_lease] = form
        if form.kind != first.kind:
            self._charger.refused_kind = first.kind
        if form != first:
            self._charger.deviate("profile_fallback", f"it refused {first}, and took {form}")

    def _note(self, connector: int, punctual: bool) -> None:
        self._charger.punctual[connector] = punctual
        self._punctuality_changed()

    def _best_kind(self, lease: Lease, asked: float) -> ProfileKind:
        """Choose between a relative and an absolute schedule.

        A relative one needs no clock, so it is best if the charger's is in doubt and we know when it counts
        from.
        """
        charger = self._charger
        anchored = charger.link.relative_from_receipt or self._began(lease, asked) is not None
        return "relative" if charger.clock_is_doubtful() and anchored else "absolute"

    def _began(self, lease: Lease, asked: float) -> float | None:
        charger = self._charger
        lag_s = charger.lags_s.get(lease.transaction, 0.0)
        stored = None if lease.age_s is None or lag_s is None else asked - lease.age_s + lag_s
        if (record := charger.transactions.get(lease.transaction)) and record.began:
            seen = charger.its_clock.resolve(record.began, charger.clock.now())
            # A start that we saw much later than the host stored it was only a repeat.
            if seen is None or stored is None or seen <= stored + 2 * charger.its_clock.tolerance_s:
                return seen
        # Chargers differ on where they count from once they have rebooted.
        return None if stored is None or stored - (lag_s or 0.0) < charger.booted_at else stored

    def _lease_profile(self, lease: Lease, form: Form, asked: float) -> tuple[Profile, bool]:
        """The profile whose steps count from `asked`, and whether the charger will keep to their times."""
        charger, link, connector = self._charger, self._charger.link, lease.outlet.connector
        start, elapsed_s, punctual = self._timing(lease, form.kind, asked, charger.clock.now())
        steps, most = list(lease.steps), charger.capabilities.max_periods or len(lease.steps)
        if len(steps) > 1 and (elapsed_s is None or most == 1):
            steps, punctual = steps[:1], False
        if not (punctual and self.can_discharge):
            steps = profiles.without_discharge(steps)
        steps = profiles.shortened(steps, most)
        schedule = profiles.schedule(steps, form, link, lease.phases, start, elapsed_s or 0)
        transaction = None if link.default_profiles_only else lease.transaction
        return Profile(LEASE_ID + connector, connector, self.lease_level, transaction, schedule), punctual

    def _timing(
        self, lease: Lease, kind: ProfileKind, asked: float, now: Now
    ) -> tuple[int | None, float | None, bool]:
        """The schedule's start, how far into it the lease begins, and whether that is certain."""
        if kind == "relative" and self._charger.link.relative_from_receipt:
            return None, asked - now.mono, True
        if kind == "relative":
            began = self._began(lease, asked)
            return None, None if began is None else max(0.0, asked - began), began is not None
        # While its clock is in doubt, the first step covers every time that the clock may show.
        its_clock = self._charger.its_clock
        earliest, latest = its_clock.bounds(now)
        start = max(0, math.floor(earliest - (now.mono - asked) - LEASE_BACKDATE_S))
        return start, latest - (now.mono - asked) - start, earliest == latest and not its_clock.in_doubt
