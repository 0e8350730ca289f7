"""Chargers that come back from a power cut at their rating, before the network does."""

import pytest

from controller.site.wiring import Wiring
from stationd.station.review import review
from tests.controller.station.scenes import car, charging, watch
from tests.faults.rig import site_of


def forgetful(rating_a):
    return {"forgets_limits": True, "max_current_a": rating_a}


@pytest.mark.parametrize("rating_a", [16, 25, 32])
def test_its_rating_is_set_aside_until_it_is_back(rating_a):
    quirks = {"CP1": {"quirks": ["loses_limits_in_power_cut"]}}
    rig = charging(site_of([forgetful(rating_a), {}, {}], simulation={"chargers": quirks}), [car(), car()])
    before_a = rig.currents_a()
    rig.set_power("CP1", False)
    watch(rig, 20)
    rig.set_power("CP1", True)
    rig.run(600)
    assert rig.currents_a() == [rating_a, 40 - rating_a, 0]
    assert "rating" in rig.station.alarms["charger:CP1"]

    rig.set_link("CP1", True)
    watch(rig, 60)
    assert rig.currents_a() == before_a
    assert not rig.station.alarms
    assert not rig.world.monitor.overloads


@pytest.mark.parametrize(("rating_a", "others_a"), [(16, [6, 6, 6]), (25, [6, 6, 0]), (32, [6, 0, 0])])
def test_the_other_failsafe_currents_fit_beside_its_rating(rating_a, others_a):
    found_a = Wiring(site_of([{}, {}, {}, forgetful(rating_a)])).failsafe_currents_a()
    assert [found_a[f"CP{number}"] for number in (1, 2, 3, 4)] == [*others_a, 6]


@pytest.mark.parametrize(
    ("chargers", "warns"),
    [
        ([forgetful(16), forgetful(16), {}], False),
        ([forgetful(32), {}, {}], False),
        ([forgetful(32), forgetful(16)], True),
        ([forgetful(32), {"failsafe_current_a": 10}], True),
    ],
)
def test_check_warns_when_forgotten_limits_could_overload_the_fuse(chargers, warns, tmp_path):
    warnings = review(site_of(chargers), tmp_path / "site.toml", probing=False)["warnings"]
    assert any("forgets_limits" in one for one in warnings) == warns
