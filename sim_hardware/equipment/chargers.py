"""A charger without its protocol: its clock, its profiles, and what they let each connector offer."""

import math
from dataclasses import replace
from typing import Any

from sim_hardware.equipment.cars import DC_VOLTAGE_V
from sim_hardware.equipment.connectors import CarPark, Connector
from sim_hardware.equipment.offers import LEAST_OFFER_A, NOTHING, ROUNDING_A, Offer
from sim_hardware.equipment.profiles import TOP_STACK_LEVEL, Period, Profile, ProfileStore, Purpose, Ruling
from sim_hardware.site.errors import ChargerErrors
from sim_hardware.site.faults import Quirk
from sim_hardware.site.plant import ChargerSpec

FLOOR_A = LEAST_OFFER_A - ROUNDING_A
LEFTOVER = Profile(9999, 0, Purpose.DEFAULT, (Period(0, 16),), stack_level=TOP_STACK_LEVEL - 1)


class Charger:
    def __init__(self, spec: ChargerSpec, world: CarPark) -> None:
        self.spec, self.world, self.id = spec, world, spec.id
        self.quirks: set[Quirk] = set()
        self.errors = ChargerErrors()
        self.powered = True
        self.profiles = ProfileStore(self.quirks)
        self.clock_offset_s = 0.0
        self.phases = len(spec.grid_phases)
        self.is_dc = spec.dc_kw is not None
        #: Power at the outlet for 1 A on one phase of the grid side.
        self.kw_per_a = world.plant.voltage_v * spec.efficiency / 1000
        self.rated_a = spec.max_current_a if spec.dc_kw is None else spec.dc_kw / self.kw_per_a / self.phases
        self.connectors = {number: Connector(self, number, world) for number in range(1, spec.connectors + 1)}

    @property
    def offline(self) -> bool:
        """Whether it cannot reach the station at all."""
        return not self.powered or Quirk.OFFLINE in self.quirks

    def set_profile(self, profile: Profile) -> bool:
        """Take a profile, or reject it as OCPP or a quirk demands."""
        if not self.powered:
            return False
        connector = self.connectors.get(profile.connector)
        if profile.purpose == Purpose.TRANSACTION:
            session = connector.session if connector else None
            if session is None or profile.transaction not in (None, session.transaction):
                return False
        if (profile.connector and not connector) or not self.profiles.add(profile, self.world.now):
            return False
        for one in [connector] if connector else self.connectors.values():
            one.overlooks_limit = Quirk.RESUMES_AT_FULL in self.quirks and one.paused_since < self.world.now
        self.reconsider()
        return True

    def clear_profiles(self, profiles: list[Profile]) -> None:
        self.profiles.remove(profiles)
        self.reconsider()

    def set_clock(self, offset_s: float) -> None:
        self.clock_offset_s = offset_s
        self.reconsider()

    def set_quirk(self, quirk: Quirk, on: bool = True) -> None:
        if on == (quirk in self.quirks):
            return
        self.quirks ^= {quirk}
        if quirk == Quirk.CLOCK_UNSET:
            self.clock_offset_s = -self.world.now if on else 0.0
        elif quirk == Quirk.LEFTOVER_PROFILE and on:
            self.profiles.add(LEFTOVER, -math.inf)
        elif quirk == Quirk.FAULTED and on:
            self._stop_all("Other")
        self.reconsider()

    def set_errors(self, errors: ChargerErrors | None = None, /, **changes: Any) -> None:
        """Replace all the errors, or change those that are named and keep the others."""
        self.errors = replace(errors or self.errors, **changes)
        for connector in self.connectors.values():
            connector.errors_changed()
        self.reconsider()

    def set_power(self, on: bool) -> None:
        """Without power nothing flows and it is offline. Transactions go on when the power returns."""
        if on == self.powered:
            return
        self.powered = on
        if on and Quirk.LOSES_LIMITS_IN_POWER_CUT in self.quirks:
            self.profiles.held.clear()
        for connector in self.connectors.values():
            connector.power_changed()
        self.reconsider()

    def reboot(self, reason: str = "Reboot") -> None:
        """Transactions end. Stored profiles survive, unless the charger forgets them."""
        self._stop_all(reason)
        for connector in self.connectors.values():
            connector.finished = False
        if Quirk.FORGETS_ON_REBOOT in self.quirks:
            self.profiles.held.clear()
        if Quirk.CLOCK_UNSET in self.quirks:
            self.clock_offset_s = -self.world.now
        self.reconsider()

    def reconsider(self) -> None:
        """Work out each connector's offer again, after something that it depends on has changed."""
        self.world.settle(*self.connectors.values())

    def offer(self, connector: Connector, now: float) -> tuple[Offer, float]:
        """What the profiles held now allow at the true time `now`, and until when that holds.

        An idle connector is answered as if a transaction had just begun.
        """
        began = connector.session.started if connector.session else self.world.now
        where = (connector.number, now, self.clock_offset_s, began)
        own, until = self.profiles.ruling(Purpose.TRANSACTION, *where)
        if own is None:
            own, change = self.profiles.ruling(Purpose.DEFAULT, *where)
            until = min(until, change)
        maximum, change = self.profiles.ruling(Purpose.MAXIMUM, *where)
        phases = min(self._phases(own), self._phases(maximum))
        limit_a = self.rated_a
        if own:
            limit_a = min(limit_a, self._limit_a(own, phases))
        if maximum:
            sharers = sum(one.session is not None or one is connector for one in self.connectors.values())
            limit_a = min(limit_a, self._limit_a(maximum, phases) / sharers)
        offer = self._signalled(own, limit_a, phases)
        if connector.overlooks_limit and offer.current_a > 0:
            offer = Offer(self.rated_a, phases)
        return offer, min(until, change)

    def _signalled(self, own: Ruling | None, limit_a: float, phases: int) -> Offer:
        if own and own.period.setpoint is not None and self.spec.bidirectional:
            setpoint_a = self._sum_a(max(own.period.setpoint, own.period.discharge_limit), own) / phases
            if setpoint_a < 0:
                return Offer(max(setpoint_a, -self.rated_a), phases)
            limit_a = min(limit_a, setpoint_a)
        return Offer(limit_a, phases) if limit_a >= (1e-9 if self.is_dc else FLOOR_A) else NOTHING

    def _phases(self, ruling: Ruling | None) -> int:
        if ruling is None or self.is_dc or Quirk.IGNORES_NUMBER_PHASES in self.quirks:
            return self.phases
        return min(self.phases, ruling.period.phases or 3)

    def _limit_a(self, ruling: Ruling, phases: int) -> float:
        if ruling.profile.unit == "A" and not self.is_dc:
            return ruling.period.limit
        if Quirk.WATTS_OVER_THREE_PHASES in self.quirks:
            phases = self.phases
        return self._sum_a(ruling.period.limit, ruling) / phases

    def _sum_a(self, value: float, ruling: Ruling) -> float:
        """Grid current summed over the phases. A DC charger's amperes are those of its output."""
        if ruling.profile.unit == "W":
            return value / 1000 / self.kw_per_a
        return value * DC_VOLTAGE_V / 1000 / self.kw_per_a if self.is_dc else value

    def _stop_all(self, reason: str) -> None:
        for connector in self.connectors.values():
            connector.stop(reason)
