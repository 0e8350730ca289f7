"""What a meter shows with each of its errors, in virtual time."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_hardware.site.errors import MeterErrors
from sim_hardware.site.plant import CircuitSpec
from sim_hardware.site.settings import Simulation
from sim_hardware.world.core import World
from tests.sim_hardware.rig import NOON
from tests.sim_hardware.world.test_core import BUSY, empty, wait


def metered(currents_a=(10, 20, 30), phases=3, **errors):
    world = empty(phases=phases, circuits=(CircuitSpec("hall", 32),))
    world.set_extra_load("test", currents_a, "hall")
    world.meters["meter"].errors = MeterErrors(**errors)
    return world, world.meters["meter"]


def test_a_good_meter_shows_its_node():
    world = World(BUSY, Simulation(), NOON)
    assert list(world.meters) == ["meter", "circuit:hall", "circuit:bay"]
    for _ in range(24):
        wait(world, 3500)
        for meter in world.meters.values():
            shown, node = meter.read(), meter.node
            assert shown[:3] == (node.power_kw, tuple(node.currents_a), (230, 230, 230))
            assert shown[3:] == pytest.approx((node.import_kwh, node.export_kwh))


@settings(max_examples=15)
@given(st.integers(0, 100), st.floats(0.5, 3000), st.floats(3001, 40_000))
def test_a_late_meter_shows_the_past_even_after_a_long_jump(seed, delay_s, jump_s):
    late, past = (World(BUSY, Simulation(seed=seed), NOON) for _ in range(2))
    late.meters["meter"].errors = MeterErrors(delay_s=delay_s)
    late.advance(NOON + jump_s)
    past.advance(NOON + jump_s - delay_s)
    assert late.meters["meter"].read() == past.meters["meter"].read()


def test_a_delay_can_be_switched_on_after_the_change_that_it_hides():
    world, meter = metered()
    wait(world, 5000)
    world.set_extra_load("test", [1, 1, 1], "hall")
    wait(world, 3)
    meter.errors = MeterErrors(delay_s=5)
    assert meter.read().currents_a == (10, 20, 30)
    wait(world, 2)
    assert meter.read().currents_a == (1, 1, 1)


@pytest.mark.parametrize("refresh_s", [2, 30])
def test_everything_stands_still_between_refreshes(refresh_s):
    world, meter = metered(refresh_s=refresh_s, noise_a=0.2, delay_s=1)
    wait(world, 60)
    changes, before = [], meter.read()
    for second in range(10 * refresh_s):
        world.set_extra_load("test", [second] * 3, "hall")
        wait(world, 1)
        if (shown := meter.read()) != before:
            changes.append(second)
            assert shown.currents_a[0] == pytest.approx(second - 1, abs=0.2) or second == 0
        before = shown
    assert changes == list(range(changes[0], 10 * refresh_s, refresh_s))


def test_noise_is_bounded_and_does_not_depend_on_earlier_reads():
    (world, meter), (other, unread) = metered(noise_a=0.5), metered(noise_a=0.5)
    shown = []
    for _ in range(100):
        wait(world, 1)
        shown.append(meter.read())
    assert 0.4 < max(abs(one.currents_a[1] - 20) for one in shown) <= 0.5
    assert 0.3 < max(abs(one.voltages_v[1] - 230) for one in shown) <= 0.46
    wait(other, 100)
    assert unread.read() == shown[-1]
    assert world.next_change() == math.inf


def test_absent_phases_have_no_noise():
    shown = metered([10], phases=1, noise_a=1)[1].read()
    assert (shown.currents_a[1:], shown.voltages_v[1:]) == ((0, 0), (0, 0))


def test_scale_and_direction_are_wrong_in_the_power_and_the_counters_too():
    world, meter = metered(scale=(2, 1, 1), reversed_phases=frozenset({1, 2}))
    wait(world, 3600)
    assert meter.read().currents_a == (20, -20, -30)
    assert world.meters["circuit:hall"].read().currents_a == (10, 20, 30)
    assert meter.read().power_kw == pytest.approx(-6.9)
    meter.errors = MeterErrors()
    wait(world, 3600)
    assert meter.read()[3:] == pytest.approx((13.8, 6.9))


def test_a_frozen_meter_keeps_the_moment_of_freezing_until_it_thaws():
    world, meter = metered(noise_a=0.1)
    wait(world, 60)
    before = meter.read()
    meter.errors = replace(meter.errors, frozen=True)
    world.set_extra_load("test", [1, 1, 1], "hall")
    wait(world, 86400)
    meter.errors = replace(meter.errors, noise_a=0)
    assert meter.read() == before
    meter.errors = MeterErrors()
    assert meter.read().currents_a == (1, 1, 1)
    assert meter.read().import_kwh == pytest.approx(world.site.import_kwh)
