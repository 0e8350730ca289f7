"""A slice of the campaign through the real daemon and its OCPP and Modbus drivers. See `live.py`."""

import asyncio
import json
import time

import pytest

from tests.faults import physics
from tests.faults.live import run_live, virtual_time
from tests.faults.sites import random_site
from tests.faults.test_campaign import RULES_OFF

#: Each run takes the first of the campaign's sites that contains all of these. No seed is picked by hand.
SITES = {
    "reversed meter": {"reversed meter", "battery", "auto_start", "energy_only", "replay_share"},
    "mis-scaled meter": {"mis-scaled meter", "watts_only", "tariff"},
    "miswired charger": {"wiring", "watts_only", "circuit meter"},
    "phase switching": {"switch_s", "crowded", "meter"},
    "no meter": {"no meter", "crowded", "zero_ends_session", "replay_share"},
}


def contents_of(site):
    """The names of a site's parts, its chargers' quirks and errors, and its mistakes."""
    simulation = site.simulation
    has = {
        "meter": site.meter,
        "no meter": not site.meters,
        "circuit meter": any(one.meter for one in site.circuits),
        "battery": site.battery,
        "tariff": site.tariff,
        "crowded": 6 * len(site.chargers) > site.site.max_current_a,
        "auto_start": any(one.auto_start for one in site.chargers),
        "reversed meter": any(one.reversed_phases for one in simulation.meters.values()),
        "mis-scaled meter": any(1 not in one.errors.scale for one in simulation.meters.values()),
    }
    names = {name for name, is_there in has.items() if is_there}
    for charger in simulation.chargers.values():
        names |= charger.model_fields_set | charger.quirks
    return names


def seed_of(name):
    return next(seed for seed in range(10_000) if SITES[name] <= contents_of(random_site(seed)))


def mending_lines(rig):
    """For each mistake in the installation, the key of its alarm and the site-file line that mends it."""
    for name, charger in rig.world.chargers.items():
        if physics.is_miswired(rig.site, charger):
            phases = [f"L{phase + 1}" for phase in charger.spec.grid_phases]
            yield f"wiring:{name}", f"set wiring = {json.dumps(phases)}"
    for name, meter in rig.site.simulation.meters.items():
        if len(meter.reversed_phases) == 3:
            yield f"stale:{name}", "set invert = true"
        elif meter.reversed_phases:
            yield f"stale:{name}", f"set invert_phases = {json.dumps(sorted(meter.reversed_phases))}"
        elif 1 not in meter.errors.scale:
            yield f"stale:{name}", "set ct_ratio = "


def unnamed_mistakes(run):
    return [
        (key, line)
        for key, line in mending_lines(run.rig)
        if not any(key == raised and line in text for raised, text in run.alarms)
    ]


@pytest.mark.parametrize("name", SITES)
def test_twenty_minutes_of_faults(name, tmp_path):
    run = run_live(seed_of(name), tmp_path)
    assert run.verdict.failures == []
    assert unnamed_mistakes(run) == []
    assert [text for key, text in run.alarms if key.startswith("service:")] == []  # nothing crashed
    world = run.rig.world
    served = {one.outlet.charger for one in world.sessions if one.energy_kwh > 0.02}
    assert len(served) > len(world.chargers) / 2
    assert world.delivered_kwh > 0.5


def test_overloads_are_found_without_a_rule(monkeypatch, tmp_path):
    target, replacement, _ = RULES_OFF["a silent charger is budgeted"]
    monkeypatch.setattr(target, replacement)
    assert any("curable" in one for one in run_live(seed_of("no meter"), tmp_path).verdict.failures)


def test_a_mistake_goes_unnamed_without_the_installation_check(monkeypatch, tmp_path):
    target, replacement, _ = RULES_OFF["the installation is checked"]
    monkeypatch.setattr(target, replacement)
    assert unnamed_mistakes(run_live(seed_of("miswired charger"), tmp_path))


def test_a_stalled_machine_takes_no_virtual_time():
    async def stall_and_sleep():
        began = time.monotonic()
        await asyncio.to_thread(time.sleep, 0.2)
        await asyncio.sleep(3600)
        return time.monotonic() - began

    with virtual_time() as runner:
        assert runner.run(stall_and_sleep()) == pytest.approx(3600, abs=0.01)
