import pytest

from controller.services.coordination.link import envelope_on
from controller.site.tariff import quarter_edges
from drivers.charger import NeedsReported, Outlet
from tests.controller.guard.test_sharing import busy
from tests.faults.rig import MONDAY, site_of


def test_the_envelope_runs_from_what_a_car_needs_to_what_its_battery_holds():
    rig = busy(site_of(1), seconds=1)
    needs = NeedsReported(Outlet("CP1", 1), 10, MONDAY + 6 * 3600, soc=0.5, capacity_kwh=60)
    rig.station.fleet.notify(needs, rig.now)
    job = rig.station.planner.prepare(rig.station.situation(rig.now))
    lower_kw, upper_kw = envelope_on(job, quarter_edges(MONDAY, MONDAY + 86400))
    assert (lower_kw.sum() / 4, upper_kw.sum() / 4) == pytest.approx((10, 30), abs=0.1)
