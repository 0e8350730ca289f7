"""Setting a charger up after it connects or boots. Each step may fail, and none holds up a limit."""

import math
import time
from typing import get_args

from drivers.charger import Outcome
from drivers.ocpp import lenient
from drivers.ocpp.channel import Channel
from drivers.ocpp.frames import Error, Result
from drivers.ocpp.limiter import Limiter
from drivers.ocpp.outbound import Message, Outbound, outcome
from drivers.ocpp.rpc import NoReply, Priority, Reply
from drivers.ocpp.settings import SetupStep, Unit
from drivers.ocpp.state import BASIC_MEASURANDS, Capabilities, ChargerState

#: A connection that ends this soon after we changed a setting may have been ended by it.
HARM_WINDOW_S = 30
BACK_OFF_S = 3600
USUAL_STACK_LEVELS, MAX_STACK_LEVELS = 10, 32
_EXPORT = ["Energy.Active.Export.Register", "Power.Active.Export", "Current.Export"]
_UNIT_WORDS: dict[Unit, set[str]] = {"A": {"a", "current"}, "W": {"w", "power"}}


def joined(listed: str, names: list[str]) -> str:
    """A comma-separated list with `names` added."""
    kept = [name.strip() for name in listed.split(",") if name.strip()]
    return ",".join([*kept, *(name for name in names if name.lower() not in lenient.words(listed))])


class Commissioning:
    def __init__(self, charger: ChargerState, channel: Channel, outbound: Outbound, limiter: Limiter) -> None:
        self._charger = charger
        self._channel = channel
        self._outbound = outbound
        self._limiter = limiter
        self._settings: dict[str, str] = {}
        self._last_call_open = False
        self._changed_at = -math.inf
        #: It was asked to send a BootNotification, so the next one is no reboot.
        self.boot_triggered = False
        # One early drop is bad luck. Each further one takes away a step, the likeliest cause first.
        drops = sum(time.monotonic() - at < BACK_OFF_S for at in charger.early_drops)
        suspects = get_args(SetupStep)[: max(0, drops - 1)]
        if suspects:
            charger.deviate(
                "setup_backoff", f"it keeps dropping after set-up; skipping {', '.join(suspects)}"
            )
        self._skipped = {*charger.link.skip_setup, *suspects}

    def connection_lost(self) -> None:
        if (now := time.monotonic()) - self._changed_at < HARM_WINDOW_S or self._last_call_open:
            self._charger.early_drops.append(now)

    async def _ask(self, message: Message) -> Reply:
        self._last_call_open = True
        reply = await self._channel.call(message, Priority.SETUP)
        self._last_call_open = isinstance(reply, NoReply)
        return reply

    async def read_capabilities(self) -> None:
        if "capabilities" in self._skipped:
            return
        charger, asked = self._charger, self._charger.clock.mono()
        reply = await self._ask(self._outbound.read_settings(self._outbound.KEYS))
        if isinstance(reply, Error):  # it may take fewer keys in one call
            reply = await self._ask(self._outbound.read_settings(["units"]))
        if not isinstance(reply, Result):
            return
        settings = self._settings = self._outbound.settings_in(reply.payload)
        words = lenient.words(settings.get("units", ""))
        periods, levels = (lenient.integer(settings.get(name)) for name in ("max_periods", "max_stack_level"))
        charger.capabilities = Capabilities(
            tuple(unit for unit, names in _UNIT_WORDS.items() if names & words),
            periods if periods and periods > 0 else None,
            levels,
            {"true": True, "false": False}.get(settings.get("discharge", "").lower()),
        )
        charger.remember()
        stamped, now = lenient.moment(settings.get("time")), charger.clock.now()
        if stamped is not None and now.mono - asked <= charger.its_clock.tolerance_s:
            charger.its_clock.set(stamped, now)

    async def configure(self, booted: bool) -> None:
        settings = self._charger.settings
        if "trigger" not in self._skipped and not booted:
            for message in self._outbound.STATE_MESSAGES:
                await self._ask(self._outbound.trigger(message))
        if "intervals" not in self._skipped:
            await self._write("meter_interval", str(max(1, round(settings.meter_interval_s))))
            if not booted:
                await self._write("heartbeat", str(settings.heartbeat_s))
        if "measurands" not in self._skipped:
            await self._choose_measurands()
        if "trigger" not in self._skipped and self._charger.identity is None:
            self.boot_triggered = True
            reply = await self._ask(self._outbound.trigger("BootNotification"))
            self.boot_triggered &= outcome(reply) is Outcome.ACCEPTED

    async def _write(self, name: str, value: str) -> Outcome:
        if lenient.words(self._settings.get(name, "")) == lenient.words(value):
            return Outcome.ACCEPTED
        self._changed_at = time.monotonic()
        reply = await self._ask(self._outbound.write_setting(name, value))
        return self._outbound.written(reply)

    async def _choose_measurands(self) -> None:
        """Set the measurands, trying ever shorter lists.

        One unsupported measurand makes a charger refuse the whole list.
        """
        charger, basic = self._charger, BASIC_MEASURANDS
        lists = [[*basic, "Voltage"], basic, basic[::2], basic[:2]]
        if charger.link.kind == "dc":
            lists = [[*basic[:2], "SoC"], basic[:2]]
        if self._limiter.can_discharge:
            lists.insert(0, [*basic, *_EXPORT, "SoC"])
        present = self._settings.get("measurands", "")
        # What a back office has chosen stays, unless the charger has no room for both.
        for kept in (present, "") if charger.relay and present else ("",):
            for names in lists:
                covered = lenient.words(",".join(names)) <= lenient.words(present)
                if covered or await self._write("measurands", joined(kept, names)) != Outcome.REJECTED:
                    charger.measurands = names
                    return

    async def clear_foreign_profiles(self) -> bool:
        """Remove what would outrank our profiles, once the fail-safe is in place. True if there was any.

        No filter matches a profile of ours. Station maximums only lower the current, and stay.
        """
        charger, link = self._charger, self._charger.link
        if charger.foreign_profiles_cleared or "clear_profiles" in self._skipped:
            return False
        await self._limiter.default_stored.wait()
        top = charger.capabilities.max_stack_level
        top = USUAL_STACK_LEVELS if top is None else min(top, MAX_STACK_LEVELS)
        clear, levels = self._outbound.clear_level, range(self._limiter.lease_level + 1, top + 1)
        messages = [clear("TxDefaultProfile", level) for level in levels]
        if not (link.default_profiles_only or charger.default_per_connector):
            messages += [clear("TxDefaultProfile", link.stack_level, n + 1) for n in range(link.connectors)]
        if any(
            record.began is None for record in charger.transactions.values()
        ):  # begun under another server
            messages += [clear("TxProfile", level) for level in levels]
        removed = False
        for message in messages:
            reply = await self._ask(message)
            if not isinstance(reply, Result):
                break
            removed |= outcome(reply) is Outcome.ACCEPTED
        charger.foreign_profiles_cleared = True
        return removed
