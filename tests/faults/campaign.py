"""Random sites, each for a day of random faults, judged by the simulator's physics alone."""

import logging
import random
import tempfile
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

from sim_hardware.equipment.cars import Car
from sim_hardware.site.faults import Quirk
from sim_hardware.world.oddities import make_odd
from tests.faults.drivers import DriverJudge
from tests.faults.overloads import OverloadJudge
from tests.faults.rig import MONDAY, Rig
from tests.faults.sites import random_site

DAY_S = 86_400
FAULTS = (
    *("meter", "drop", "half-dead", "disobey", "solver", "clock", "death", "load", "load", "source"),
    *("odd meter", "odd readings", "power cut"),
)


@dataclass
class Verdict:
    failures: list = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)
    #: The longest curable overload, by the worst trouble that was present.
    longest_s: dict = field(default_factory=dict)


def odd_meter(rig, judge, name, draw):
    meter = rig.world.meters[name]
    errors = draw.choice(
        [
            {"delay_s": draw.uniform(1, 20)},
            {"refresh_s": draw.uniform(2, 60)},
            {"noise_a": draw.uniform(0.2, 1.5)},
            {"frozen": True},
        ]
    )
    usual, lag_s = meter.errors, draw.uniform(0, 200)

    def switch(on):
        meter.errors = replace(usual, **errors) if on else usual
        if name == "meter":  # the building changes meanwhile
            load = switches(rig, judge, "load", draw)
            rig.at(rig.world.now + lag_s, lambda: (load(on), rig.disturb()))

    return switch


def odd_readings(charger, draw):
    errors = draw.choice(
        [{"frozen": True}, {"spike_share": draw.uniform(0.02, 0.2), "spike_a": draw.uniform(0, 200)}]
    )
    return lambda on: charger.set_errors(**errors if on else {"frozen": False, "spike_share": 0})


def power_cut(rig, name, draw):
    """The power is back soon, but the network only when the fault ends."""
    dark_s = draw.uniform(1, 7)

    def switch(on):
        if on:
            rig.set_power(name, False)
            rig.at(rig.world.now + dark_s, lambda: (rig.world.chargers[name].set_power(True), rig.disturb()))
        else:
            rig.set_link(name, True)

    return switch


def switches(rig, judge, fault, draw):
    """What begins and ends one fault, or None where the site has nothing that could have it."""
    name = draw.choice(list(rig.links))
    meters = list(rig.site.meters)
    sources = [one for one in ("pv", "battery") if getattr(rig.site, one)]
    step_s = draw.choice([-1, 1]) * draw.choice([5, 3600, 3 * DAY_S])

    def death(on):
        if on:
            judge.died = rig.world.now
            rig.station.ledger.commit()  # the daemon writes within a second
        rig.kill() if on else rig.boot()

    if devices := {"meter": meters, "source": sources}.get(fault):
        device = draw.choice(devices)
        lag_s = draw.uniform(0, 200)

        def silence(on):
            rig.dead_devices.add(device) if on else rig.dead_devices.discard(device)
            if device == "meter":  # the building changes unseen
                load = switches(rig, judge, "load", draw)
                rig.at(rig.world.now + lag_s, lambda: (load(on), rig.disturb()))

        return silence
    if fault == "odd meter" and meters:
        return odd_meter(rig, judge, draw.choice(meters), draw)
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
        "odd readings": odd_readings(rig.world.chargers[name], draw),
        "power cut": power_cut(rig, name, draw),
    }.get(fault)


def rush(rig, draw):
    """Hungry cars take most free connectors within a minute, so that a fault meets a site at its limits."""

    def arrive(connector):
        car = Car(rig.world.now + draw.uniform(200, 900), capacity_kwh=200, reaction_s=draw.uniform(1, 3))
        car.phases, car.max_kw = draw.choice([(1, 7.36), (3, 22.08), (3, 22.08)])
        make_odd(car, rig.site.simulation.cars, draw)
        if connector.car is None:
            connector.plug(car)

    for connector in rig.world.connectors:
        if draw.random() < 0.7:
            rig.at(rig.world.now + draw.uniform(0, 60), lambda connector=connector: arrive(connector))


def schedule_faults(rig, judge, draw):
    """Faults of different kinds overlap. They come in the working day, when there are cars to harm."""
    for fault in FAULTS:
        time = rig.world.now + 4 * 3600 + draw.uniform(0, 4 * 3600)
        while time < rig.world.now + 17 * 3600 and (switch := switches(rig, judge, fault, draw)):
            length_s = draw.choice([8, 60, 400, 400 if fault == "odd meter" else 1500])
            for on in (True, False):
                rig.at(time + (not on) * length_s, lambda on=on, switch=switch: (switch(on), rig.disturb()))
            if draw.random() < 0.4:
                rig.at(time + draw.uniform(-120, length_s / 2), lambda: rush(rig, draw))
            judge.verdict.counts[fault] += 1
            time += length_s + draw.uniform(60, 6 * 3600)


def _agree(booked, true):
    return booked[:2] == true[:2] and (true[2] is None or abs(booked[2] - true[2]) < 0.001)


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
    # The ledger takes a register that froze before the start for one that counts from 0, and overbills.
    unsure = {(one.outlet, one.start_register_kwh) for one in rig.began_frozen}
    true = [
        (
            one.outlet,
            one.start_register_kwh,
            None if (one.outlet, one.start_register_kwh) in unsure else one.energy_kwh,
        )
        for one in sorted(
            rig.world.sessions, key=lambda one: (one.outlet, one.start_register_kwh, one.energy_kwh)
        )
    ]
    same = len(booked) == len(true) == len(list(rig.station.ledger.sessions())) and all(
        map(_agree, booked, true)
    )
    if not same:
        wrong = [pair for pair in zip_longest(booked, true) if None in pair or not _agree(*pair)]
        verdict.failures.append(f"the ledger and the sessions differ: {wrong[:2]}")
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
            judge, for_drivers = OverloadJudge(rig, verdict), DriverJudge(rig, verdict)
            rig.on_step = lambda before: (judge.look(before), for_drivers.look(), watch and watch(rig))
            schedule_faults(rig, judge, random.Random(seed))
            rig.run(DAY_S)
            check_ledger(rig, verdict)
    finally:
        logging.disable(logging.NOTSET)
    verdict.failures = [f"seed {seed}: {failure}" for failure in verdict.failures]
    return verdict
