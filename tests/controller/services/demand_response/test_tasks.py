"""Taking, keeping and settling tasks."""

import math

import pytest
from pydantic import ValidationError

from controller.ledger.quarter import Quarter
from controller.services.demand_response.contact import ContactWatch
from controller.services.demand_response.settlement import grid_payment
from controller.services.demand_response.tasks import MOST_OPEN, TaskConflictError, TaskError
from drivers.devices import ContactReading
from sim_hardware.equipment.cars import Car
from tests.controller.services.demand_response.rig import NOON, TaskRig, order

CONTACT = {"address": "127.0.0.1:1", "coil": 0, "import_limit_kw": 4.2}
DAY = 86_400


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({}, "needs goal_kw"),
        ({"kind": "cap"}, "needs import_limit_kw or export_limit_kw"),
        ({"goal_kw": 5, "import_limit_kw": 5}, "takes no import_limit_kw"),
        ({"kind": "cap", "export_limit_kw": 1, "import_limit": 5}, "Extra inputs"),
        ({"goal_kw": math.nan}, "finite"),
        ({"goal_kw": True}, "valid number"),
        ({"goal_kw": 5, "lasts_s": 0}, "after start"),
        ({"goal_kw": 5, "name": "a/b"}, "pattern"),
    ],
)
def test_malformed_orders(terms, cause):
    with pytest.raises(ValidationError, match=cause):
        order(NOON, **terms)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"after_s": -1800}, "already over"),
        ({"after_s": 40 * DAY}, "days ahead"),
        ({"lasts_s": 2 * DAY}, "24 hours"),
        ({}, "give baseline_kw"),
    ],
)
def test_refused_orders(terms, cause):
    rig = TaskRig()
    with pytest.raises(TaskError, match=cause):
        rig.submit(goal_kw=5, **terms)
    assert not rig.task_list.tasks


def test_a_repeated_order_changes_nothing_even_after_its_cancellation():
    rig, cap = TaskRig(), order(NOON, kind="cap", import_limit_kw=5)
    task, _ = rig.task_list.submit(cap, "rest", rig.now)
    rig.run(5)
    rig.task_list.change(rig.now, cancel=[task])
    assert rig.task_list.submit(cap, "mqtt", rig.now) == (task, False)
    assert rig.station.caps["tasks"] == ()
    with pytest.raises(TaskConflictError, match="new id"):
        rig.task_list.submit(order(NOON, kind="cap", import_limit_kw=6), "rest", rig.now)


def test_open_tasks_are_limited():
    rig = TaskRig()
    drafts = [
        rig.task_list.draft(order(NOON, f"t{n}", "cap", import_limit_kw=5), "rest", rig.now)
        for n in range(MOST_OPEN)
    ]
    rig.task_list.change(rig.now, add=drafts)
    with pytest.raises(TaskConflictError, match="already 500"):
        rig.submit(kind="cap", import_limit_kw=5)


def test_the_stricter_wins():
    rig = TaskRig()
    for name, kind, goal_kw, after_s in (
        ("fill", "valley_filling", 5, 0),
        ("fill-more", "valley_filling", 9, 600),
        ("shave", "peak_shaving", 5, 1200),
        ("shave-more", "peak_shaving", 9, 1800),
    ):
        rig.submit(
            name=name,
            kind=kind,
            goal_kw=goal_kw,
            baseline_kw=20,
            after_s=after_s,
            lasts_s=3000 - 1.25 * after_s,
        )
    goals = [(one.end - NOON, one.import_kw, one.reason.subject) for one in rig.station.goals["tasks"]]
    assert [goal[1] for goal in goals] == [25, 29, 15, 11, 15, 29, 25]
    assert goals[3] == (2550, 11, "shave-more")


def test_the_lower_cap_holds_and_is_in_force_before_the_first_tick_after_a_crash(tmp_path):
    rig = TaskRig(load_kw=5, path=tmp_path / "ledger", site={"max_current_a": 150})
    rig.plug("CP1", Car())
    rig.run(20)
    rig.submit(name="loose", kind="cap", import_limit_kw=20)
    task = rig.submit(kind="cap", import_limit_kw=12)
    rig.run(100)
    rig.station.ledger.commit()
    rig.kill()
    rig.run(20)
    rig.boot()
    assert sorted(cap.import_kw for cap in rig.station.caps["tasks"]) == [12, 20]
    rig.run(120)
    assert 10 < rig.trace[-1][1] <= max(kw for at, kw in rig.trace if at > task.start + 5) <= 12
    outcome = rig.report(rig.task_list.tasks["t"]).settlement
    assert 20 <= outcome.unmeasured_s <= 55
    assert outcome.measured_s + outcome.unmeasured_s == pytest.approx(240, abs=1)


def test_a_cap_below_the_building_is_taken_and_said_to_be_too_low():
    rig = TaskRig(load_kw=15)
    rig.run(5)
    task = rig.submit(kind="cap", import_limit_kw=10, lasts_s=120)
    rig.run(5)
    assert "by up to 5.0 kW" in rig.report(task).detail
    rig.run(120)
    outcome = rig.report(task).settlement
    assert (outcome.held_share, outcome.excess_kwh) == (0, pytest.approx(5 / 30, rel=0.02))


def test_the_baseline_is_the_mean_of_comparable_undisturbed_days_at_local_time():
    # The Monday after the clocks went forward, at noon there.
    noon = NOON + 28 * DAY - 2 * 3600
    rig = TaskRig(start=noon - 3600, site={"timezone": "Europe/Berlin"}, demand_response={"baseline_days": 2})
    for back, import_kw in ((1, 99), (2, 99), (3, 10), (4, 99), (5, 20), (6, 99)):
        for quarter in range(2):
            start = noon - back * DAY + 3600 * (back > 1) + 900 * quarter
            rig.station.ledger.save_quarter(Quarter(start, import_kw + quarter, 0, import_kw))
    earlier = rig.submit(name="earlier", kind="cap", import_limit_kw=1)
    earlier.start, earlier.end = noon - 4 * DAY, noon - 4 * DAY + 600
    task = rig.submit(goal_kw=5, after_s=3600)
    assert (task.baseline_from, task.baseline) == ("history", [(noon, 15), (noon + 900, 16)])
    assert [goal.import_kw for goal in rig.station.goals["tasks"]] == [10, 11]


@pytest.mark.parametrize(
    ("response_kwh", "paid"), [(120, (200, 0)), (95, (190, 0)), (80, (160, 30)), (-10, (0, 300))]
)
def test_the_grid_pays_up_to_the_goal_and_fines_below_the_band(response_kwh, paid):
    assert grid_payment(response_kwh, 100, 0.1, 2, 3) == pytest.approx(paid)


def test_a_contact_caps_unless_it_is_known_to_be_open_and_failsafe_currents_fit_under_it():
    rig = TaskRig(3, meter=None, demand_response={"contact": CONTACT})
    assert sorted(rig.station.fleet.failsafe_a.values()) == [0, 0, 6]
    watch = ContactWatch(rig.station, rig.task_list, rig.site.demand_response.contact, rig.now)

    def see(closed, seconds=1):
        if closed is not None:
            rig.station.read("contact", ContactReading(rig.now.mono, closed))
        rig.run(seconds)
        watch.step(rig.now)
        return watch.state, [cap.import_kw for cap in rig.station.caps["contact"]]

    assert see(None) == ("unreadable", [4.2])
    assert see(False) == ("open", [])
    assert see(None, 11) == ("unreadable", [4.2])
    assert not rig.task_list.tasks
    assert see(True) == ("closed", [4.2])
    assert see(False, 5) == ("open", [])
    (record,) = rig.task_list.tasks.values()
    assert (record.state(rig.now.utc), record.end - record.start) == ("done", 5)
