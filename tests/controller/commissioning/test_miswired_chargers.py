"""Chargers that are on other phases than the site file says."""

import json
import random

import pytest

from tests.controller.station.scenes import (
    KW_PER_A,
    METER,
    advised_line,
    car,
    charging,
    fuse_a,
    longest_overload_s,
    restart,
    single_phase_car,
    socket,
    watch,
)
from tests.faults.rig import site_of

STRAIGHT, FROM_L2, FROM_L3 = ["L1", "L2", "L3"], ["L2", "L3", "L1"], ["L3", "L1", "L2"]


def site_with(listed, real):
    """CP1 is in question. CP2 starts on the phase that CP1 really starts on, so that they compete."""
    chargers = [{"wiring": listed, "phases": len(listed)}, {"wiring": real, "phases": len(real)}]
    return site_of(chargers, meter=METER, simulation={"chargers": {"CP1": {"wiring": real}}})


@pytest.mark.parametrize(
    ("listed", "real"),
    [(STRAIGHT, FROM_L2), (STRAIGHT, FROM_L3), (FROM_L3, STRAIGHT), (["L1"], ["L3"])],
    ids=str,
)
def test_one_single_phase_car_shows_the_real_wiring(listed, real):
    rig = charging(site_with(listed, real), [single_phase_car(), single_phase_car()], gap_s=90, house_a=4)
    assert list(rig.station.alarms) == ["wiring:CP1"]
    assert "CP1" in rig.station.alarms["wiring:CP1"]
    assert advised_line(rig.station.alarms["wiring:CP1"]) == {"wiring": real}
    assert longest_overload_s(rig) <= 10
    assert min(rig.currents_a()) >= 16


def test_a_two_phase_car_alone_gets_no_wrong_line_advised():
    real = ["L1", "L3", "L2"]
    rig = charging(site_with(STRAIGHT, real), [car(phases=2, max_kw=2 * 16 * KW_PER_A)])
    alarm = rig.station.alarms["wiring:CP1"]
    assert "set wiring" not in alarm or json.dumps(real) in alarm


def test_a_two_phase_and_a_single_phase_car_show_that_the_last_two_phases_are_swapped():
    real = ["L1", "L3", "L2"]
    rig = charging(site_with(STRAIGHT, real), [car(phases=2, max_kw=2 * 16 * KW_PER_A)])
    socket(rig, "CP1").unplug()
    watch(rig, 60)
    rig.plug("CP1", single_phase_car())
    watch(rig, 60)
    assert advised_line(rig.station.alarms["wiring:CP1"]) == {"wiring": real}


@pytest.mark.parametrize("limit_a", [16, 25])
def test_the_grid_meters_finding_protects_a_circuit_that_has_no_meter(limit_a):
    site = site_of(
        [{"circuit": "row", "wiring": FROM_L2}, {"circuit": "row"}],
        meter=METER,
        circuits=[{"id": "row", "max_current_a": limit_a}],
        simulation={"chargers": {"CP1": {"wiring": STRAIGHT}}},
    )
    rig = charging(site, [single_phase_car(), single_phase_car()], gap_s=90)
    assert longest_overload_s(rig) <= 10
    assert limit_a - 1 <= sum(rig.currents_a()) <= limit_a


@pytest.mark.parametrize("real", [FROM_L2, FROM_L3], ids=str)
def test_a_finding_outlives_a_restart_until_the_file_is_mended(real, tmp_path):
    rig = charging(site_with(STRAIGHT, real), [single_phase_car()], ledger_path=tmp_path / "ledger")
    alarm = rig.station.alarms["wiring:CP1"]
    restart(rig)
    assert rig.station.alarms["wiring:CP1"] == alarm

    restart(rig, site=site_with(advised_line(alarm)["wiring"], real))
    watch(rig, 30)
    rig.plug("CP2", single_phase_car())
    assert not any(watch(rig, 90, lambda rig: dict(rig.station.alarms)))
    assert 38 <= fuse_a(rig) <= 40


@pytest.mark.parametrize("seed", range(6))
def test_a_restless_building_gets_no_honest_device_blamed(seed):
    dice = random.Random(seed)
    site = site_of(
        [{"wiring": one} for one in (STRAIGHT, FROM_L2, FROM_L3)],
        meter=METER,
        simulation={"meters": {"meter": {"noise_a": 0.2}}},
    )
    rig, alarms = charging(site, [], seed=seed), {}
    for _ in range(80):
        # An appliance of up to 10 A on each phase, of which one may switch every 15 s or so.
        phase = dice.randrange(3)
        load_a = dice.choice([0, dice.uniform(2, 10)])
        rig.world.set_extra_load(f"appliance {phase}", [load_a * (one == phase) for one in range(3)])
        watch(rig, dice.randint(1, 14))
        if dice.random() < 0.2:
            connector = dice.choice(rig.world.connectors)
            if connector.car:
                connector.unplug()
            else:
                connector.plug(dice.choice([car, single_phase_car])())
        watch(rig, dice.randint(1, 14), lambda rig: alarms.update(rig.station.alarms))
    assert not alarms


def test_a_finding_goes_when_the_charger_is_seen_on_its_listed_phase_again():
    rig = charging(site_with(STRAIGHT, STRAIGHT), [])
    rig.world.set_extra_load("kiln", [16, 0, 0])
    watch(rig, 30)
    # By coincidence the building's load moves to L2 just as the car starts, which looks like a car on L2.
    rig.plug("CP1", single_phase_car(max_kw=16 * KW_PER_A))
    watch(rig, 2)
    rig.world.set_extra_load("kiln", [0, 16, 0])
    watch(rig, 60)
    assert "wiring:CP1" in rig.station.alarms
    socket(rig, "CP1").unplug()
    watch(rig, 60)
    assert not rig.station.alarms
