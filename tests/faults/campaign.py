"""Random sites, each for a day of random faults, judged by the simulator's physics alone."""

import logging
import random
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from controller.commissioning.devices import REVERT_MARGIN_S
from controller.site.wiring import Wiring
from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.wiring import TOLERANCE_SHARE, VIOLATION_S
from sim_hardware.site.faults import Quirk
from tests.faults.rig import MONDAY, Rig, site_of

DAY_S = 86_400
FAULTS = ("meter", "drop", "half-dead", "disobey", "solver", "clock", "death", "load", "load", "source")
ROTATIONS = (["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"])
#: A car follows the end of its lease within this.
REACTION_S = 4


@dataclass
class Verdict:
    failures: list = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)
    longest_s: float = 0.0


def random_site(seed):
    draw = random.Random(seed)
    fuse_a = draw.choice([25, 32, 40, 63, 80])
    fuse_kw = fuse_a * 0.69
    sections = {"site": {"max_current_a": fuse_a}, "ocpp": {"lease_s": draw.choice([120, 180, 300])}}
    if draw.random() < 0.3:
        sections["site"]["import_limit_kw"] = round(fuse_kw * draw.uniform(0.7, 0.95), 1)
    load_kw = 0
    if draw.random() < 0.7:
        worst_kw = round(fuse_kw * draw.uniform(0.2, 0.6), 1)
        sections["meter"], load_kw = {"worst_case_load_kw": worst_kw}, worst_kw / 2
        if draw.random() < 0.35:
            sections["pv"] = {"rated_kw": round(fuse_kw * draw.uniform(0.3, 0.8), 1)}
            sections["site"]["export_limit_kw"] = round(fuse_kw * draw.uniform(0.1, 0.8), 1)
        if draw.random() < 0.35:
            sections["battery"] = {"capacity_kwh": draw.choice([10, 40]), "power_kw": round(fuse_kw * 0.4, 1)}
    if draw.random() < 0.3:
        sections["planner"] = {"interval_s": 900}
        peak = {"from": "08:00", "to": "12:00", "price_per_kwh": 0.4}
        sections["tariff"] = {
            "price_per_kwh": 0.2,
            "periods": [peak],
            "demand_charge_per_kw": draw.choice([0, 9]),
        }
    circuits = []
    for number in range(draw.choice([0, 0, 1, 2, 3])):
        circuit = {"id": f"C{number}", "max_current_a": draw.choice([16, 25, 32, 40])}
        if circuits and draw.random() < 0.5:
            circuit["parent"] = draw.choice(circuits)["id"]
        if draw.random() < 0.3:
            circuit["meter"] = {}
        circuits.append(circuit)
    chargers = []
    for _ in range(draw.randint(2, 7)):
        charger = {"wiring": draw.choice(ROTATIONS), "priority": draw.choice([0, 0, 0, 1])}
        if draw.random() < 0.1:
            charger |= {"kind": "dc", "max_power_kw": 30}
        else:
            charger |= {"phases": draw.choice([1, 3, 3]), "max_current_a": draw.choice([16, 32, 32])}
            charger |= {"connectors": draw.choice([1, 1, 1, 2]), "whole_amps": draw.random() < 0.2}
        if circuits and draw.random() < 0.7:
            charger["circuit"] = draw.choice(circuits)["id"]
        chargers.append(charger)
    simulation = {"seed": seed, "arrivals_per_day": 0.7, "load_kw": load_kw, "stated_share": 0.6}
    return site_of(chargers, circuits=circuits, simulation=simulation, **sections)


class Referee:
    """Times each overload for as long as cutting what can be steered would end it."""

    def __init__(self, rig, verdict):
        self.rig, self.verdict = rig, verdict
        self.died = self._disobeyed = 0.0
        self._curable_s, self._failed = {}, set()

    def look(self, before):
        world, lasting = self.rig.world, {}
        for key, overload in world.monitor.lasting.items():
            if self.rig.station is None:
                self._look_after_death(overload)
            elif self._curable(overload):
                lasted_s = lasting[key] = (
                    self._curable_s.get(key, 0) + world.now - max(before, overload.start)
                )
                self.verdict.longest_s = max(self.verdict.longest_s, lasted_s)
                if lasted_s > VIOLATION_S:
                    self._fail(overload, "curable")
        self._curable_s = lasting

    def _look_after_death(self, overload):
        rig = self.rig
        # An inverter's lease is its revert timer.
        lease_s = rig.site.ocpp.lease_s + (REVERT_MARGIN_S if rig.world.battery or rig.world.pv else 0)
        if any(self._disobeys(one) and one.power_kw for one in rig.world.connectors):
            self._disobeyed = rig.world.now
        if rig.world.now > max(self.died + lease_s, self._disobeyed) + REACTION_S:
            self._fail(overload, "past the lease")

    def _fail(self, overload, why):
        if id(overload) not in self._failed:
            self._failed.add(id(overload))
            self.verdict.failures.append(f"{why} at {self.rig.now.mono:.0f} s: {overload}")

    @staticmethod
    def _disobeys(connector):
        return Quirk.IGNORES_LIMITS in connector.charger.quirks

    def _curable(self, overload):
        rig, world = self.rig, self.rig.world
        kind, _, name = overload.place.partition(":")
        node = world.site if kind == "site" else world.circuits[name]
        rest_a = list(node.currents_a)
        if overload.measure == "export" or min(rest_a) < -node.max_current_a:
            return not rig.dead_devices & {"pv", "battery"}
        metered = rig.site.meter if kind == "site" else rig.site.circuits_above(name)[0].meter
        blind = not metered or ("meter" if kind == "site" else overload.place) in rig.dead_devices
        for connector in world.connectors:
            spec, link = connector.charger.spec, rig.links[connector.charger.id]
            behind = kind == "site" or name in [one.id for one in rig.site.circuits_above(spec.circuit)]
            if behind and blind and self._disobeys(connector) and connector.power_kw and not link.connected:
                return False  # nothing could show it to the controller
            if behind and link.connected and not link.half_dead and not self._disobeys(connector):
                for phase, current_a in zip(spec.grid_phases, connector.currents_a, strict=False):
                    rest_a[phase] -= current_a
        if kind == "site" and world.battery and "battery" not in rig.dead_devices:
            rest_a = [one - max(0, world.battery.power_kw) / 0.69 for one in rest_a]
        rest = sum(rest_a) * 0.23 if overload.measure == "import" else rest_a[int(overload.measure[1]) - 1]
        return rest <= overload.limit * (1 + TOLERANCE_SHARE)


def switches(rig, referee, fault, draw):
    """What begins and ends one fault, or None where the site has nothing that could have it."""
    name = draw.choice(list(rig.links))
    meters = [node.meter for node in Wiring(rig.site).nodes if node.meter]
    sources = [one for one in ("pv", "battery") if getattr(rig.site, one)]
    step_s = draw.choice([-1, 1]) * draw.choice([5, 3600, 3 * DAY_S])

    def death(on):
        if on:
            referee.died = rig.world.now
        rig.kill() if on else rig.boot()

    if devices := {"meter": meters, "source": sources}.get(fault):
        device = draw.choice(devices)
        lag_s = draw.uniform(0, 200)

        def silence(on):
            rig.dead_devices.add(device) if on else rig.dead_devices.discard(device)
            if device == "meter":  # the building changes unseen
                load = switches(rig, referee, "load", draw)
                rig.at(rig.world.now + lag_s, lambda: (load(on), rig.disturb()))

        return silence
    if fault == "load" and rig.site.meter:
        most_a = rig.site.meter.worst_case_load_kw / 2 / 0.69
        load_a = [most_a * draw.choice([0, 1, 1]) for _ in range(3)]
        return lambda on: rig.world.set_extra_load("step", load_a if on else [0, 0, 0])
    return {
        "drop": lambda on: rig.set_link(name, not on),
        "half-dead": lambda on: setattr(rig.links[name], "half_dead", on),
        "disobey": lambda on: rig.world.chargers[name].set_quirk(Quirk.IGNORES_LIMITS, on),
        "solver": lambda on: setattr(rig, "solver_fails", on),
        "clock": lambda on: setattr(rig, "clock_error_s", step_s if on else 0.0),
        "death": death,
    }.get(fault)


def rush(rig, draw):
    """Hungry cars take most free connectors within a minute, so that a fault meets a site at its limits."""

    def arrive(connector):
        car = Car(rig.world.now + draw.uniform(200, 900), capacity_kwh=200, reaction_s=draw.uniform(1, 3))
        car.phases, car.max_kw = draw.choice([(1, 7.36), (3, 22.08), (3, 22.08)])
        if connector.car is None:
            connector.plug(car)

    for connector in rig.world.connectors:
        if draw.random() < 0.7:
            rig.at(rig.world.now + draw.uniform(0, 60), lambda connector=connector: arrive(connector))


def schedule_faults(rig, referee, draw):
    """Faults of different kinds overlap. They come in the working day, when there are cars to harm."""
    for fault in FAULTS:
        time = rig.world.now + 4 * 3600 + draw.uniform(0, 4 * 3600)
        while time < rig.world.now + 17 * 3600 and (switch := switches(rig, referee, fault, draw)):
            length_s = draw.choice([8, 60, 400, 1500])
            for on in (True, False):
                rig.at(time + (not on) * length_s, lambda on=on, switch=switch: (switch(on), rig.disturb()))
            if draw.random() < 0.4:
                rig.at(time + draw.uniform(-120, length_s / 2), lambda: rush(rig, draw))
            referee.verdict.counts[fault] += 1
            time += length_s + draw.uniform(60, 6 * 3600)


def check_ledger(rig, verdict):
    for connector in rig.world.connectors:
        connector.operative = False
        connector.unplug()
    rig.run(30)
    rig.station.ledger.commit()
    rig.kill()
    rig.boot()
    booked = sorted(
        (one.outlet, one.start_kwh, one.energy_kwh) for one in rig.station.ledger.sessions() if one.ended
    )
    true = sorted((one.outlet, one.start_register_kwh, one.energy_kwh) for one in rig.world.sessions)
    same = len(booked) == len(true) == len(list(rig.station.ledger.sessions())) and all(
        ours[:2] == real[:2] and abs(ours[2] - real[2]) < 0.001
        for ours, real in zip(booked, true, strict=True)
    )
    if not same:
        verdict.failures.append(f"the ledger has {booked}, but the sessions were {true}")
    verdict.counts["sessions"] += len(true)
    verdict.counts["kWh"] += round(rig.world.delivered_kwh)
    verdict.counts["overloads"] += len(rig.world.monitor.overloads)
    rig.kill()


def run_day(seed, watch=None):
    site, verdict = random_site(seed), Verdict()
    memory = Path("/dev/shm")
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory(dir=memory if memory.is_dir() else None) as folder:
            start = MONDAY + seed % 5 * DAY_S + 2 * 3600
            rig = Rig(site, Path(folder, "ledger.sqlite"), start, seed, planning=site.tariff is not None)
            referee = Referee(rig, verdict)
            rig.on_step = lambda before: (referee.look(before), watch and watch(rig))
            schedule_faults(rig, referee, random.Random(seed))
            rig.run(DAY_S)
            check_ledger(rig, verdict)
    finally:
        logging.disable(logging.NOTSET)
    verdict.failures = [f"seed {seed}: {failure}" for failure in verdict.failures]
    return verdict
