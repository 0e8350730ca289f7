"""The site-file keys for odd chargers and cars."""

import math

import pytest
from pydantic import ValidationError

from controller.site.wiring import Wiring
from tests.faults.rig import site_of

DC = {"kind": "dc", "max_power_kw": 20}


def test_left_out_they_describe_an_ordinary_charger():
    site = site_of([{}, DC])
    ac, dc = site.chargers
    assert (ac.min_current_a, dc.min_current_a) == (6, 0)
    assert not (ac.auto_start or ac.forgets_limits or ac.phase_switching)
    assert (site.safety.retry_s, site.safety.phase_switch_s) == (600, 180)


@pytest.mark.parametrize(
    ("keys", "blamed"),
    [
        ({"min_current_a": 5.9}, "min_current_a"),
        ({"min_current_a": -1}, "min_current_a"),
        ({"min_current_a": math.nan}, "min_current_a"),
        ({"min_current_a": "8"}, "min_current_a"),
        ({"min_current_a": 20, "max_current_a": 16}, "max_current_a"),
        ({"min_current_a": 10, "failsafe_current_a": 8}, "failsafe_current_a"),
        ({"auto_start": "sometimes"}, "auto_start"),
        ({"forgets_limits": 2}, "forgets_limits"),
        ({"phase_switching": True, "phases": 1}, "phase_switching"),
        (DC | {"phase_switching": True}, "phase_switching"),
    ],
    ids=str,
)
def test_a_bad_charger_key_is_refused_by_name(keys, blamed):
    with pytest.raises(ValidationError) as refusal:
        site_of([keys])
    assert any(blamed in one["loc"] or blamed in one["msg"] for one in refusal.value.errors())


def test_a_minimum_above_a_dc_chargers_rating_is_refused():
    with pytest.raises(ValidationError):
        site_of([DC | {"min_current_a": 50}])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("retry_s", 9),
        ("retry_s", "600"),
        ("retry_s", math.nan),
        ("phase_switch_s", -1),
        ("phase_switch_s", True),
    ],
)
def test_a_bad_time_is_refused_by_name(key, value):
    with pytest.raises(ValidationError, match=key):
        site_of(safety={key: value})


def test_charger_defaults_give_them_to_each_charger_that_does_not_say_otherwise():
    defaults = {"min_current_a": 8, "auto_start": True, "forgets_limits": True}
    site = site_of([{}, {"min_current_a": 6, "auto_start": False}], charger_defaults=defaults)
    found = [(one.min_current_a, one.auto_start, one.forgets_limits) for one in site.chargers]
    assert found == [(8, True, True), (6, False, True)]


@pytest.mark.parametrize(
    ("minimum_a", "currents_a"), [(8, [8] * 4), (13, [13, 13, 13, 0]), (25, [25, 0, 0, 0])]
)
def test_a_derived_failsafe_current_is_the_minimum_or_nothing(minimum_a, currents_a):
    found_a = Wiring(site_of([{"min_current_a": minimum_a}] * 4)).failsafe_currents_a()
    assert list(found_a.values()) == currents_a
