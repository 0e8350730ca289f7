from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

from controller.site.tariff import Tariff, month_bounds
from drivers.series import Series

BERLIN = ZoneInfo("Europe/Berlin")


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=BERLIN).timestamp()


def price(tariff, text, minutes=1):
    return tariff.buy(np.array([at(text), at(text) + 60 * minutes]), BERLIN, {})[0]


def test_the_last_period_that_matches_wins():
    periods = [
        {"days": "weekdays", "from": "08:00", "to": "20:00", "price_per_kwh": 0.3},
        {"months": [7], "days": ["mon", "Tuesday"], "from": "12:10", "to": "24:00", "price_per_kwh": 0.5},
    ]
    tariff = Tariff(price_per_kwh=0.1, periods=periods)
    expected = {
        "06-30 13:00": 0.3,
        "07-01 07:59": 0.1,
        "07-01 12:09": 0.3,
        "07-01 12:10": 0.5,
        "07-05 13:00": 0.1,
    }
    assert {when: price(tariff, f"2025-{when}") for when in expected} == pytest.approx(expected)
    assert price(tariff, "2025-07-01 12:00", minutes=20) == pytest.approx(0.4)


def test_a_period_runs_over_midnight_from_the_day_it_names():
    tariff = Tariff(
        price_per_kwh=1, periods=[{"days": "fri", "from": "22:00", "to": "06:00", "price_per_kwh": 0}]
    )
    times = ("04 05:00", "04 23:00", "05 05:00", "05 06:00", "05 23:00")
    assert [price(tariff, f"2025-07-{when}") for when in times] == [1, 0, 0, 1, 1]


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 5), ("2025-10-26", 7), ("2025-07-01", 6)])
def test_periods_follow_the_local_clock_when_it_changes(day, hours):
    tariff = Tariff(periods=[{"to": "06:00", "price_per_kwh": 1}])
    assert tariff.buy(at(day) + 3600 * np.arange(13), BERLIN, {}).sum() == pytest.approx(hours)


def test_dynamic_prices_replace_fixed_ones_where_they_have_values():
    tariff, edges = (
        Tariff(price_per_kwh=0.3, surcharge_per_kwh=0.1, export_price_per_kwh=0.08),
        np.arange(4) * 3600.0,
    )
    series = {"price": Series(edges[:3], np.array([-0.15, np.nan]))}
    assert tariff.buy(edges, BERLIN, series) == pytest.approx([-0.05, 0.3, 0.3])
    assert tariff.sell(edges, BERLIN, series) == pytest.approx([0.08] * 3)


def test_the_bill_charges_each_month_for_its_highest_clock_quarter_hour():
    tariff = Tariff(price_per_kwh=0.2, export_price_per_kwh=0.1, demand_charge_per_kw=10)
    # 60 kW across a quarter-hour's edge, an hour's export, and 20 kW in the next month.
    edges = np.array(
        [
            at(f"2025-{when}")
            for when in ("01-31 22:10", "01-31 22:20", "01-31 23:20", "02-01 00:00", "02-01 01:00")
        ]
    )
    imports = Series(edges, np.array([60.0, -6, 0, 30]))
    assert tariff.bill(imports, BERLIN, {}) == pytest.approx((40 * 0.2 - 0.6, 10 * (20 + 30), 30))
    assert tariff.bill(imports, BERLIN, {}, until=at("2025-02-01")).demand == pytest.approx(300)


def test_a_billing_period_is_a_local_month():
    assert month_bounds(at("2025-12-31 23:30"), BERLIN) == (at("2025-12-01"), at("2026-01-01"))


@pytest.mark.parametrize(
    "key", [{"from": "25:00"}, {"to": 8}, {"days": "often"}, {"days": []}, {"months": [13]}]
)
def test_a_wrong_period_is_refused_by_its_key(key):
    with pytest.raises(ValidationError, match=next(iter(key))):
        Tariff(periods=[{"price_per_kwh": 1} | key])
