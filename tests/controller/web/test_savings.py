"""Against bills worked out on paper. Power costs 0.40 for the three hours from `EVENING`, and then 0.10."""

import pytest

from controller.ledger.quarter import Quarter
from controller.site.file import Site
from controller.web.savings import Stay, savings_of
from tests.controller.web.rig import EVENING, TARIFF

HOUR = 3600


def saved(hourly_kw, stays, limit_kw=100, load_kw=5):
    site = Site(
        site={"id": "yard", "timezone": "Europe/Berlin", "import_limit_kw": limit_kw},
        tariff=TARIFF | {"demand_charge_per_kw": 10},
    )
    quarters = [
        Quarter(EVENING + 900 * n, 0, hourly_kw[n // 4], load_kw, 0) for n in range(4 * len(hourly_kw))
    ]
    return savings_of(site, site.tariff, quarters, stays, {})


def test_two_cars_moved_to_the_night_one_after_the_other():
    found = saved([0, 0, 0, 10, 10], [Stay(EVENING, EVENING + 5 * HOUR, 10, 10)] * 2)
    assert (found.saved_on_energy, found.saved_on_peak, found.saved) == (20 * 0.3, 10 * 10, 106)
    assert (found.peak_kw, found.uncontrolled_peak_kw, found.energy_kwh) == (15, 25, 20)


def test_a_car_that_charged_at_once_saved_nothing():
    assert saved([10, 0, 0, 0], [Stay(EVENING, EVENING + 4 * HOUR, 10, 10)]).saved == 0


def test_delaying_into_a_dear_hour_is_a_loss():
    hourly_kw = [0] * 14 + [10]
    assert saved(hourly_kw, [Stay(EVENING + 13 * HOUR, EVENING + 15 * HOUR, 10, 10)]).saved == -3


def test_the_baseline_cannot_pass_the_connection():
    found = saved([0, 0, 0, 10, 10], [Stay(EVENING, EVENING + 5 * HOUR, 10, 10)] * 2, limit_kw=15)
    assert (found.uncontrolled_peak_kw, found.saved) == (15, 6)


def test_energy_that_was_not_delivered_is_no_saving():
    found = saved([10, 0, 0], [Stay(EVENING, EVENING + 3 * HOUR, 30, 10)])
    assert found.saved_on_energy == pytest.approx(0)


def test_a_stay_from_before_the_month_and_a_month_without_cars():
    assert saved([5, 0], [Stay(EVENING - HOUR, EVENING + HOUR, 10, 5)]).saved == 0
    assert saved([0, 0], []).saved == 0
