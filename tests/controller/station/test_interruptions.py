"""A link that drops or a daemon that restarts is no reason to pause a car."""

import pytest

from tests.controller.station.scenes import METER, car, charging, restart, watch
from tests.faults.rig import MONDAY, site_of

with_and_without_a_plan = pytest.mark.parametrize("planning", [False, True], ids=["no plan", "plan"])


def busy_site(count, meter, **options):
    """The cars all need more than they can get, so no plan makes one wait."""
    cars = [car(departure=MONDAY + 3 * 3600) for _ in range(count)]
    rig = charging(site_of(count, meter=meter), cars, gap_s=0, **options)
    watch(rig, 150)
    return rig


def running(rig):
    return [index for index, current_a in enumerate(rig.currents_a()) if current_a]


@with_and_without_a_plan
@pytest.mark.parametrize(("count", "meter", "down_s"), [(2, None, 1), (3, METER, 4), (5, None, 40)])
def test_a_link_drop_pauses_nobody(count, meter, down_s, planning):
    rig = busy_site(count, meter, planning=planning)
    before, total_a = running(rig), sum(rig.currents_a())
    rig.set_link(f"CP{before[0] + 1}", False)
    seen = watch(rig, down_s, running)
    rig.set_link(f"CP{before[0] + 1}", True)
    seen += watch(rig, 60, running)
    assert all(set(before) <= set(now) for now in seen)
    assert sum(rig.currents_a()) == pytest.approx(total_a, abs=1)


@with_and_without_a_plan
@pytest.mark.parametrize(("count", "meter", "down_s"), [(2, None, 2), (3, METER, 20), (6, METER, 60)])
def test_a_restart_pauses_nobody(count, meter, down_s, planning, tmp_path):
    rig = busy_site(count, meter, planning=planning, ledger_path=tmp_path / "ledger")
    before, total_a = running(rig), sum(rig.currents_a())
    restart(rig, down_s)
    assert all(set(before) <= set(now) for now in watch(rig, 60, running))
    assert sum(rig.currents_a()) == pytest.approx(total_a, abs=1)
    assert not rig.world.monitor.violations
