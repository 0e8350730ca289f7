"""The drivers' response model, against its equations worked by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

from sim_hardware.owners.response import Owners


def owner(stored_kwh=40, sensitivity=0, distance_km=5):
    values = (distance_km, 60, stored_kwh, 20, 0.2)
    prices = ((np.array([0.5]), np.array([1.5])), (np.array([1.0]), np.array([3.0])))
    return Owners(
        *(np.array([float(one)]) for one in values), *prices, np.array([sensitivity]), np.array([0.45])
    )


@pytest.mark.parametrize(
    ("driver", "discharge", "price", "chance"),
    [
        (owner(), True, 1.5, (0.5 + 0.25) / 2),
        (owner(sensitivity=1), True, 2, (0.5 + math.log(0.5 * (math.e - 1) + 1)) / 2),
        (owner(sensitivity=-1), True, 2, (0.5 + (math.exp(0.5) - 1) / (math.e - 1)) / 2),
        (owner(), True, 99, 0.75),
        (owner(stored_kwh=31), True, 99, 0),
        (owner(stored_kwh=30), False, 0.75, (0.75 + 0.75) / 2),
        (owner(stored_kwh=10), False, 99, 1),
        (owner(stored_kwh=51), False, 0, 0),
        (owner(stored_kwh=10, distance_km=50), False, 0, 0),
    ],
)
def test_chances(driver, discharge, price, chance):
    assert driver.chances(discharge, price, 10) == pytest.approx([chance])


def test_a_better_offer_never_loses_a_driver():
    crowd = Owners.draw(np.random.default_rng(0), np.full(2000, 2.0), 1.5)
    low, high = (crowd.accept(True, price, 10) for price in (0.5, 2))
    assert high[low].all() and 0 < low.sum() < high.sum()
    assert not replace(crowd, whim=np.ones(2000)).accept(False, 0, 10).any()
