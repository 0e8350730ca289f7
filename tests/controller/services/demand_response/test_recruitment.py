"""The supply curve, the offer, and what becomes of a recruit."""

import numpy as np
import pytest

from controller.services.demand_response.recruiter import InvitationError
from controller.services.demand_response.recruitment import (
    Need,
    Promise,
    SupplyCurve,
    choose_offer,
    driver_payment,
)
from controller.site.demand_response import Recruitment
from tests.controller.services.demand_response.rig import DC, RECRUITMENT, TaskRig, lender

TERMS = Recruitment(
    min_subsidy_per_kwh=0.5, max_subsidy_per_kwh=2, charging_price_per_kwh=1.5, waiting_per_min=0.5
)
NEED = Need([300.0] * 11, 0.0, [], 20, 60.0, 6.0, 0.0, 60.0, 0.0)


def curve_of(intercept, slope):
    curve = SupplyCurve()
    for subsidy in [0.5, 1, 2] * 40:
        curve.learn(subsidy, intercept + slope * subsidy)
    return curve


def test_the_curve_is_the_least_squares_line_and_never_falls():
    random, curve = np.random.default_rng(0), SupplyCurve()
    subsidies = random.uniform(0.5, 2, 200)
    counts = random.poisson(1 + 4 * subsidies)
    for subsidy, count in zip(subsidies, counts, strict=True):
        curve.learn(subsidy, count)
    slope, intercept = np.polyfit(subsidies, counts, 1, w=np.sqrt(0.97 ** np.arange(200)[::-1]))
    assert curve.line(0.5, 2) == pytest.approx((intercept, slope), abs=0.3)
    assert curve_of(9, -4).line(0.5, 2)[1] > 0


def test_a_known_gap_gets_just_enough_cars_and_scarce_drivers_a_higher_subsidy():
    plenty, scarce = (choose_offer(NEED, curve, TERMS) for curve in (curve_of(30, 4), curve_of(0, 3)))
    assert (len(plenty.due_min), plenty.subsidy_per_kwh) == (5, 0.5)
    assert scarce.subsidy_per_kwh > 1.2


def test_an_uncertain_gap_gets_a_reserve_within_the_free_places():
    curve = curve_of(30, 4)
    assert len(choose_offer(NEED._replace(spread_kw=100), curve, TERMS).due_min) > 5
    assert len(choose_offer(NEED._replace(places=3), curve, TERMS).due_min) == 3


def test_a_successor_is_due_when_a_recruit_runs_out():
    need = NEED._replace(gap_kw=[60.0] * 11, promises=[Promise(0, 30, 8.0)])
    assert choose_offer(need, curve_of(30, 4), TERMS).due_min == [8]


@pytest.mark.parametrize(
    "change",
    [{"value_per_kwh": 0.3}, {"places": 0}, {"gap_kw": [None] * 11}, {"promises": [Promise(0, 30, 20)] * 5}],
)
def test_nobody_is_invited_without_a_gain(change):
    assert choose_offer(NEED._replace(**change), curve_of(30, 4), TERMS) is None


def test_a_driver_gets_the_minimum_and_the_waiting_subsidy():
    assert driver_payment(10, 1.5, 0.5, energy_kwh=6, stay_min=20, car_kw=60) == (10, 14, 22)


def invited(path=None):
    rig = TaskRig(
        [DC, DC | {"version": "2.0.1"}], load_kw=50, path=path, demand_response={"recruitment": RECRUITMENT}
    )
    rig.run(10)
    rig.task = rig.submit(goal_kw=45, baseline_kw=50, subsidy_per_kwh=3)
    rig.run(10)
    return rig


def accept(rig, arrival_min=1, tag="CARD"):
    return rig.recruiter.accept(rig.invitations[0].id, arrival_min, 0.3, tag, rig.now)[0]


def test_an_acceptance_needs_a_place_that_can_discharge_and_must_come_in_time():
    rig = invited()
    with pytest.raises(InvitationError, match="too late"):
        accept(rig, 12)
    assert rig.recruiter.recruits.booking(accept(rig)).outlet.charger == "CP1"
    with pytest.raises(InvitationError, match="accepted already"):
        accept(rig)
    with pytest.raises(InvitationError, match="places are taken"):
        accept(rig, tag="OTHER")
    rig.run(300)
    assert rig.recruiter.curves["peak_shaving"].drivers == 2
    with pytest.raises(InvitationError, match="expired"):
        accept(rig, tag="LATE")


@pytest.mark.parametrize(
    ("ending", "state", "paid_kwh"),
    [
        ("unplugs", "left_early", 1),
        ("takes consent back", "left_early", 1),
        ("task is cancelled", "settled", 5),
    ],
)
def test_an_agreement_survives_a_restart_and_ends_early(tmp_path, ending, state, paid_kwh):
    rig = invited(tmp_path / "ledger")
    name = accept(rig).id
    rig.station.ledger.commit()
    rig.kill()
    rig.boot()
    rig.run(60)
    rig.plug("CP1", lender(rig.now.utc, tag="CARD"))
    rig.run(125)
    session, recruit = rig.connector("CP1").session, rig.recruiter.recruits.all[name]
    if ending == "unplugs":
        rig.world.connectors[0].unplug()
    elif ending == "takes consent back":
        session.discharge_floor = None
    else:
        rig.task_list.change(rig.now, cancel=rig.task_list.open(rig.now.utc))
    rig.run(10)
    assert (recruit.state, recruit.paid_kwh) == (state, pytest.approx(paid_kwh, abs=0.1))
    assert rig.world.connectors[0].power_kw >= 0


def test_a_car_that_cannot_discharge_earns_nothing():
    rig = invited()
    recruit = accept(rig, 0)
    rig.plug("CP1", lender(rig.now.utc, tag="CARD", discharge_kw=0))
    rig.run(130)
    assert (recruit.state, recruit.payment) == ("unable", 0)
