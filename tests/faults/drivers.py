"""Judges what drivers get and are told: a willing car charges, and the cause of each limit really binds."""

import math

from controller.site.limits import Cause
from controller.web.explain import why_limited
from sim_hardware.site.faults import Quirk
from tests.faults import physics

STARVED_S = 20 * 60
#: A cause may be out of date for this long, while readings catch up.
FALSE_FOR_S = 120
#: A coincidence can put a good meter in doubt, and a doubt may take ten minutes to be dropped.
DOUBT_S = 660
LOOK_EVERY_S = 20
#: A limit counts as binding if less than this is free, as the guard cannot know the currents exactly.
SLACK_A = 3


class DriverJudge:
    def __init__(self, rig, verdict):
        self.rig, self.verdict = rig, verdict
        self._looked, self._since, self._failed = -math.inf, {}, set()
        self._offered = {}
        #: When each device last had something wrong with it.
        self._troubled, self._been_late = {}, set()

    def look(self):
        rig, now = self.rig, self.rig.world.now
        for connector in rig.world.connectors:
            if connector.offered.current_a or (rig.station and rig.connector(*connector.outlet).is_on):
                self._offered[connector] = now
        if now - self._looked < LOOK_EVERY_S:
            return
        self._looked, complaints = now, {}
        self._note_troubles()
        for connector in (one for one in rig.world.connectors if one.car and rig.station):
            if self._is_starved(connector):
                complaints[connector.outlet, "gets nothing while its minimum is free"] = STARVED_S
            if connector.session and (told := rig.connector(*connector.outlet)).session:
                self.verdict.counts["reasons"] += 1
                if not self._is_true(connector, told):
                    is_doubt = told.limit.reason.subject.endswith("doubted")
                    allowed_s = DOUBT_S if is_doubt else FALSE_FOR_S
                    complaints[connector.outlet, f"is falsely told {told.limit.reason}"] = allowed_s
        for charger in rig.world.chargers.values() if rig.station else ():
            alarm = rig.station.alarms.get(f"wiring:{charger.id}", "")
            if "set wiring" in alarm and not physics.is_miswired(rig.site, charger):
                complaints[charger.id, f"is wired rightly, but: {alarm}"] = 0
        self._since = {key: self._since.get(key, now) for key in complaints}
        for key, allowed_s in complaints.items():
            if now - self._since[key] >= allowed_s and key not in self._failed:
                self._failed.add(key)
                self.verdict.failures.append(f"{key[0]} {key[1]} at {rig.now.mono:.0f} s")

    def _note_troubles(self):
        rig, now = self.rig, self.rig.world.now
        for name, meter in rig.world.meters.items():
            errors = meter.errors
            is_odd = (
                errors.frozen or errors.noise_a > 0.1 or physics.lag_s(meter) or physics.is_misfitted(meter)
            )
            if is_odd or name in rig.dead_devices:
                self._troubled[name] = now
            elif rig.station and "to show a change" in rig.station.alarms.get(f"stale:{name}", ""):
                # A meter that has been late is trusted again only after the cars have moved twice.
                self._troubled.update({name: now} if name in self._been_late else {})
            self._been_late |= {name} if physics.lag_s(meter) else set()
        for name, charger in rig.world.chargers.items():
            link = rig.links[name]
            is_odd = physics.misreports(charger) or physics.is_miswired(rig.site, charger)
            if is_odd or Quirk.IGNORES_LIMITS in charger.quirks or link.half_dead or not link.connected:
                self._troubled[name] = now

    def _was_troubled(self, name):
        return self.rig.world.now - self._troubled.get(name, -math.inf) < DOUBT_S

    def _is_starved(self, connector):
        rig, charger = self.rig, connector.charger
        link, entry = rig.links[charger.id], physics.entry_of(rig.site, charger)
        if connector.power_kw or link.half_dead or not link.connected:
            return False
        least_a = connector.willing_a
        if connector.session is None:
            # One that ends its session at 0 A cannot start on a fail-safe current of 0 A.
            can_start = (
                Quirk.ZERO_ENDS_SESSION not in charger.quirks or rig.station.fleet.failsafe_a[charger.id]
            )
            last = next((one for one in reversed(rig.world.sessions) if one.car is connector.car), None)
            was_stopped = last is not None and last.reason == "Remote"
            wants = entry.auto_start and can_start and not was_stopped and connector.car.intake()[0]
            least_a = connector.car.least_offer_a if wants else None
        elif rig.connector(*connector.outlet).limit.reason.cause in (Cause.PRICE, Cause.PEAK):
            return False
        if least_a is None:
            return False
        least_a += 2 if least_a > 6 else 0  # a minimum is learned in steps of this size
        switches = entry.phase_switching and Quirk.IGNORES_NUMBER_PHASES not in charger.quirks
        phases = charger.spec.grid_phases[:1] if switches else charger.spec.grid_phases
        places = physics.places_of(rig.site, connector)
        return all(
            self._free_a(place, phases, connector, offers=False) >= max(least_a, 6) + 1 for place in places
        )

    def _free_a(self, place, phases, asking, offers):
        """What one more car could have on these phases, beside all that the rules reserve.

        With `offers`, the other cars count at their limits, and else at what they draw.
        """
        rig, node = self.rig, physics.node_at(self.rig.world, place)
        used_a = list(node.currents_a)
        others_a = [0.0] * 3
        for connector in rig.world.connectors:
            if place in physics.places_of(rig.site, connector):
                for phase, current_a in zip(
                    connector.charger.spec.grid_phases, connector.currents_a, strict=False
                ):
                    used_a[phase] -= current_a
                on, current_a = self._reserved(connector, offers or connector is not asking, offers)
                for phase in on:
                    others_a[phase] += current_a
        battery = rig.world.battery
        if place == "site" and battery:
            used_a = [one - min(0, battery.power_kw) / 0.69 for one in used_a]
        if meter := physics.meter_at(rig.site, place):
            is_doubted = self._was_troubled(meter) or any(map(self._was_troubled, rig.world.chargers))
            worst_a = rig.site.meter.worst_case_load_kw / 0.69 if place == "site" else 0
            least_a = 0 if "pv" in rig.dead_devices else -math.inf
            used_a = [max(one, least_a) for one in used_a]
            used_a = [(max(one, worst_a) if is_doubted else one) + rig.site.safety.margin_a for one in used_a]
        used_a = [one + other for one, other in zip(used_a, others_a, strict=True)]
        in_total_a = (node.import_limit_kw / 0.23 - sum(used_a)) / len(phases)
        return min(in_total_a, *(node.max_current_a - used_a[phase] for phase in phases))

    def _reserved(self, connector, counts, offers):
        """The phases and the current that another connector takes up."""
        charger, told = connector.charger, self.rig.connector(*connector.outlet)
        if not counts:
            return (), 0.0
        if self._was_troubled(charger.id):
            return range(3), charger.rated_a * 1.6
        # A car's phases are known only once it has drawn, to a charger that measures them.
        current_a = max(connector.draw.current_a, told.limit.current_a if offers and told.session else 0)
        if connector.session and told.charger.avoids_pauses:
            current_a = max(current_a, 6)
        if connector.car and not connector.session:
            current_a = told.charger.default_a
        return self._phases_of(told), current_a + (
            2 + connector.car.offset_a if current_a and not offers else 0
        )

    @staticmethod
    def _phases_of(told):
        return range(3) if told.charger.is_unconfirmed else sorted(told.grid_phases)

    def _is_true(self, connector, told):
        rig, charger, (limit_a, (cause, subject), _) = self.rig, connector.charger, told.limit
        sentence = why_limited(rig.station, told, told.session, rig.now.utc).sentence
        if "on offer" in sentence and not limit_a:
            return False
        match cause:
            case Cause.CHARGER:
                return limit_a >= charger.rated_a - 1.1
            case Cause.CAR:
                takes_less = connector.draw.current_a < limit_a - 1 or not connector.power_kw
                return takes_less or self._was_troubled(charger.id) or Quirk.ENERGY_ONLY in charger.quirks
            case Cause.SITE | Cause.CIRCUIT | Cause.TURN:
                place = f"circuit:{subject}" if subject else "site"
                if self._was_troubled(physics.meter_at(rig.site, place)):
                    return True  # it binds by what the meter shows
                free_a = self._free_a(place, self._phases_of(told), connector, offers=True)
                is_full = free_a < SLACK_A + (0 if limit_a else max(6, told.car.minimum_a))
                return is_full and (cause is not Cause.TURN or self._lacks_minimums(place))
            case Cause.PRICE | Cause.PEAK:
                return rig.station.plan is not None
            case Cause.SWITCHING:
                return (
                    subject == "phases"
                    or rig.world.now - self._offered.get(connector, 0) < rig.site.safety.min_off_s + 60
                )
            case Cause.SETTLING | Cause.FAILSAFE:
                is_switching = any(
                    one.switch.state.name == "UNCONFIRMED" for one in rig.station.connectors.values()
                )
                return is_switching or any(map(self._was_troubled, self._troubled))
        return False

    def _lacks_minimums(self, place):
        """Even with every car at its minimum, some phase would be over its limit."""
        rig, spare_a = self.rig, [0.0] * 3
        for connector in rig.world.connectors:
            told = rig.connector(*connector.outlet)
            if told.session and place in physics.places_of(rig.site, connector):
                for phase in self._phases_of(told):
                    spare_a[phase] += told.limit.current_a - max(6, told.car.minimum_a)
        by_phase_a = [self._free_a(place, [phase], None, offers=True) + spare_a[phase] for phase in range(3)]
        return min(*by_phase_a, self._free_a(place, range(3), None, offers=True) + sum(spare_a) / 3) < SLACK_A
