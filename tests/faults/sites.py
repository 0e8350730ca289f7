"""Random sites, with the chargers, cars and installer's mistakes that real ones have."""

import random

from tests.faults.rig import site_of

ROTATIONS = (["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"])
#: What an odd car may do. Each day's site draws some of these, and each odd car a value from each range.
ODD_CARS = (
    {"offset_a": [0.5, 4]},
    {"min_current_a": [6, 13]},
    {"start_s": [5, 150]},
    {"reaction_s": [3, 5]},
    {"sleeps_after_s": [60, 900]},
    {"preheat_before_s": [1500, 3600], "preheat_s": [1500, 3000], "preheat_kw": [2, 7]},
)


def random_site(seed):
    """Even seeds have one mistake in the installation, or one sensor that is always wrong."""
    draw = random.Random(seed)
    sections, load_kw = _supply(draw)
    circuits = _circuits(draw)
    chargers = [_charger(draw, circuits) for _ in range(draw.randint(2, 7))]
    meters = ["meter"] * ("meter" in sections) + [
        f"circuit:{one['id']}" for one in circuits if "meter" in one
    ]
    simulation = {"seed": seed, "arrivals_per_day": 0.7, "load_kw": load_kw, "stated_share": 0.6}
    simulation["chargers"] = {f"CP{n}": _trait(draw, one) for n, one in enumerate(chargers, 1)}
    simulation["meters"] = {name: {"noise_a": draw.choice([0, 0.02, 0.02])} for name in meters}
    odd = {key: span for habit in ODD_CARS if draw.random() < 0.35 for key, span in habit.items()}
    simulation["cars"] = odd | {"odd_share": 0.5}
    if seed % 2 == 0:
        _add_mistake(draw, simulation, chargers, meters)
    return site_of(chargers, circuits=circuits, simulation=simulation, **sections)


def _supply(draw):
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
    return sections, load_kw


def _circuits(draw):
    circuits = []
    for number in range(draw.choice([0, 0, 1, 2, 3])):
        circuit = {"id": f"C{number}", "max_current_a": draw.choice([16, 25, 32, 40])}
        if circuits and draw.random() < 0.5:
            circuit["parent"] = draw.choice(circuits)["id"]
        if draw.random() < 0.3:
            circuit["meter"] = {}
        circuits.append(circuit)
    return circuits


def _charger(draw, circuits):
    charger = {"wiring": draw.choice(ROTATIONS), "priority": draw.choice([0, 0, 0, 1])}
    if draw.random() < 0.1:
        charger |= {"kind": "dc", "max_power_kw": 30}
    else:
        charger |= {"phases": draw.choice([1, 3, 3]), "max_current_a": draw.choice([16, 32, 32])}
        charger |= {"connectors": draw.choice([1, 1, 1, 2]), "whole_amps": draw.random() < 0.2}
    if circuits and draw.random() < 0.7:
        charger["circuit"] = draw.choice(circuits)["id"]
    return charger


def _trait(draw, charger):
    """Give half the AC chargers a way of their own, and the site file the key that it needs."""
    if charger.get("kind") == "dc" or draw.random() < 0.5:
        return {}
    traits = [
        ({}, {"start_up_s": draw.uniform(10, 200)}),
        ({}, {"quirks": ["energy_only"]}),
        ({}, {"quirks": ["labels_by_grid_phase"]}),
        ({}, {"quirks": ["watts_only", "watts_over_three_phases"]}),
        ({}, {"quirks": ["watts_only"]}),
        ({}, {"replay_share": draw.uniform(0.05, 0.3)}),
        ({"auto_start": True}, {"quirks": ["no_auto_start"]}),
        ({"auto_start": True, "priority": 2}, {"quirks": ["zero_ends_session"]}),
        ({"forgets_limits": True, "max_current_a": 16}, {"quirks": ["loses_limits_in_power_cut"]}),
        ({"phase_switching": True, "phases": 3}, {"switch_s": draw.uniform(0, 30)}),
        ({"phase_switching": True, "phases": 3}, {"quirks": draw.choice([[], ["ignores_number_phases"]])}),
    ]
    keys, behaviour = draw.choice(traits)
    charger.update(keys)
    return behaviour


def _add_mistake(draw, simulation, chargers, meters):
    number, charger = draw.choice(list(enumerate(chargers, 1)))
    simulated, phases = simulation["chargers"][f"CP{number}"], ["L1", "L2", "L3"]
    mistakes = [
        (simulated, {"report_scale": draw.choice([draw.uniform(0.4, 0.95), draw.uniform(1.05, 1.6)])}),
        (simulated, {"report_offset_a": draw.uniform(-3, 3)}),
        (simulated, {"draw_offset_a": draw.uniform(0.3, 2.5)}),
    ]
    if "meter" in meters and "energy_only" not in simulated.get("quirks", ()):
        others = [one for one in ROTATIONS if one != charger["wiring"]]
        mistakes += [(simulated, {"wiring": draw.choice(others)})] * 3
    if meters:
        meter = simulation["meters"][draw.choice(meters)]
        scale = draw.choice([draw.uniform(0.1, 0.8), draw.uniform(1.3, 3)])
        mistakes += [
            (meter, {"reversed_phases": phases}),
            (meter, {"reversed_phases": draw.sample(phases, draw.randint(1, 2))}),
            (meter, {"scale": [scale] * 3}),
            (meter, {"scale": draw.sample([draw.choice([draw.uniform(0, 0.6), 2]), 1, 1], 3)}),
        ]
    device, errors = draw.choice(mistakes)
    device.update(errors)
