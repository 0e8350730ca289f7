"""Judges overloads by the simulator's physics. docs/safety.md gives the same rules in words."""

from controller.commissioning.devices import REVERT_MARGIN_S
from sim_hardware.equipment.wiring import TOLERANCE_SHARE, VIOLATION_S
from sim_hardware.site.faults import Quirk
from tests.faults import physics

#: A car follows the end of its lease within this.
REACTION_S = 6
#: What each kind of trouble adds to the time that an overload may last, because it must first be found out.
EXTRA_S = {
    "restart": 15,
    "frozen meter": 10,
    "false reading": 10,
    "disobedience": 10,
    "register": 60,
    "mistake": 60,
}


class OverloadJudge:
    """Times each overload for as long as cutting what can be steered would end it."""

    def __init__(self, rig, verdict):
        self.rig, self.verdict = rig, verdict
        self.died = self._excused = 0.0
        self._lasting, self._failed = {}, set()

    def look(self, before):
        world, lasting = self.rig.world, {}
        for key, overload in world.monitor.lasting.items():
            if self.rig.station is None:
                self._look_after_death(overload)
            elif self._is_curable(overload):
                lasted_s, troubles = self._lasting.get(key, (0, {}))
                lasted_s += world.now - max(before, overload.start)
                troubles = troubles | self._troubles(overload.place)
                lasting[key] = lasted_s, troubles
                kind = max(troubles, key=troubles.get, default="honest devices")
                self.verdict.longest_s[kind] = max(self.verdict.longest_s.get(kind, 0), lasted_s)
                if lasted_s > VIOLATION_S + sum(troubles.values()):
                    self._fail(overload, f"curable, with {troubles or 'honest devices'},")
        self._lasting = lasting

    def _behind(self, place):
        rig = self.rig
        return [one for one in rig.world.connectors if place in physics.places_of(rig.site, one)]

    def _troubles(self, place):
        """The seconds that are added for what is wrong at this place now."""
        rig, kinds, extra_s = self.rig, set(), {}
        if rig.now.mono - rig.station.started < EXTRA_S["restart"]:
            kinds.add("restart")
        if name := physics.meter_at(rig.site, place):
            meter = rig.world.meters[name]
            kinds |= {"frozen meter"} if meter.errors.frozen else set()
            kinds |= {"mistake"} if physics.is_misfitted(meter) else set()
            kinds |= {"false reading"} if meter.errors.noise_a > 0.1 else set()
            if physics.lag_s(meter):
                extra_s["late meter"] = physics.lag_s(meter) + EXTRA_S["false reading"]
        for connector in (one for one in self._behind(place) if one.power_kw):
            charger = connector.charger
            overdraws = physics.disobeys(connector) or charger.errors.draw_offset_a
            is_vague = Quirk.ENERGY_ONLY in charger.quirks
            kinds |= {"disobedience"} if overdraws or Quirk.IGNORES_NUMBER_PHASES in charger.quirks else set()
            kinds |= (
                {"false reading"} if physics.misreports(charger) or charger.errors.replay_share else set()
            )
            kinds |= {"register"} if overdraws and (is_vague or physics.misreports(charger)) else set()
            kinds |= {"mistake"} if physics.is_miswired(rig.site, charger) else set()
            if connector.car.reaction_s > 3:
                extra_s["slow car"] = 2
        return extra_s | {kind: EXTRA_S[kind] for kind in kinds}

    def _look_after_death(self, overload):
        """The fail-safe currents rest on the site file, and on chargers that keep to their profiles."""
        rig = self.rig
        # An inverter's lease is its revert timer.
        lease_s = rig.site.ocpp.lease_s + (REVERT_MARGIN_S if rig.world.battery or rig.world.pv else 0)
        for connector in (one for one in self._behind(overload.place) if one.power_kw):
            charger = connector.charger
            overdraws = (
                physics.disobeys(connector) or charger.errors.draw_offset_a or not charger.profiles.held
            )
            if overdraws or physics.is_miswired(rig.site, charger) or self._fails_to_switch(connector):
                self._excused = rig.world.now
        if rig.world.now > max(self.died + lease_s, self._excused) + REACTION_S:
            self._fail(overload, "past the lease")

    @staticmethod
    def _fails_to_switch(connector):
        asks_for_one = any(
            period.phases == 1 for one in connector.charger.profiles.held for period in one.periods
        )
        return asks_for_one and Quirk.IGNORES_NUMBER_PHASES in connector.charger.quirks

    def _fail(self, overload, why):
        if id(overload) not in self._failed:
            self._failed.add(id(overload))
            self.verdict.failures.append(f"{why} at {self.rig.now.mono:.0f} s: {overload}")

    def _is_curable(self, overload):
        rig, world, place = self.rig, self.rig.world, overload.place
        node = physics.node_at(world, place)
        rest_a = list(node.currents_a)
        if overload.measure == "export" or min(rest_a) < -node.max_current_a:
            return not rig.dead_devices & {"pv", "battery"}
        is_blind = not self._is_measured(place)
        if (
            is_blind
            and (name := physics.meter_at(rig.site, place))
            and rig.station.plant.believes(self._node(place))
        ):
            errors = world.meters[name].errors
            if errors.frozen and not errors.noise_a:
                return False  # a meter that never flickered looks the same frozen as under a steady load
        for connector in self._behind(place):
            link = rig.links[connector.charger.id]
            if is_blind and connector.power_kw and self._is_unseen(connector):
                return False  # nothing could show it to the controller
            if link.connected and not link.half_dead and not physics.disobeys(connector):
                for phase, current_a in zip(
                    connector.charger.spec.grid_phases, connector.currents_a, strict=False
                ):
                    rest_a[phase] -= current_a
        if place == "site" and world.battery and "battery" not in rig.dead_devices:
            rest_a = [one - max(0, world.battery.power_kw) / 0.69 for one in rest_a]
        rest = sum(rest_a) * 0.23 if overload.measure == "import" else rest_a[int(overload.measure[1]) - 1]
        return rest <= overload.limit * (1 + TOLERANCE_SHARE)

    def _node(self, place):
        name = physics.meter_at(self.rig.site, place)
        return next(index for index, node in enumerate(self.rig.station.wiring.nodes) if node.meter == name)

    def _is_measured(self, place):
        name = physics.meter_at(self.rig.site, place)
        if name is None or name in self.rig.dead_devices:
            return False
        meter = self.rig.world.meters[name]
        return not (meter.errors.frozen or physics.is_misfitted(meter))

    def _is_unseen(self, connector):
        """It draws what it should not, and a second fault hides that."""
        rig, charger = self.rig, connector.charger
        if physics.is_miswired(rig.site, charger):
            return not self._is_measured("site")
        overdraws = (
            physics.disobeys(connector) or charger.errors.draw_offset_a or self._fails_to_switch(connector)
        )
        is_mute = not rig.links[charger.id].connected or physics.misreports(charger)
        # A register shows neither a small excess, nor the phases that it is on.
        is_subtle = not physics.disobeys(connector) or connector.draw.phases < charger.phases
        is_subtle |= connector.draw.current_a < 1.2 * rig.connector(*connector.outlet).limit.current_a
        return bool(overdraws) and (is_mute or (Quirk.ENERGY_ONLY in charger.quirks and is_subtle))
