import itertools
import math
from statistics import median

import openpyxl
import pytest

from coordinator.routing.vehicle import Vehicle
from sim_hardware.equipment.cars import Car
from sim_hardware.site.plant import ChargerSpec, Plant
from sim_hardware.site.settings import Simulation
from sim_hardware.world.core import World


def simulated_s(car, charger_kw):
    plant = Plant(chargers=(ChargerSpec("DC", dc_kw=charger_kw, efficiency=0.95),))
    world = World(plant, Simulation(arrivals_per_day=0, occupied_share=0), 0.0)
    world.connectors[0].plug(car)
    while car.wanted_kwh > 1e-4:
        world.advance(world.next_change())
    return world.now


def test_charge_times_agree_with_the_simulated_cars():
    errors = []
    for capacity_kwh, (soc, target_soc), (car_kw, charger_kw) in itertools.product(
        (28, 77),
        ((0.1, 0.6), (0.2, 0.9), (0.5, 0.97), (0.85, 0.95), (0.3, 1.0)),
        ((50, 50), (150, 62.5), (50, 150), (250, 150)),
    ):
        car = Car(capacity_kwh=capacity_kwh, soc=soc, target_soc=target_soc, max_kw=car_kw, reaction_s=0)
        predicted_s = Vehicle(capacity_kwh, soc, target_soc).charge_s(charger_kw, car_kw)
        errors.append(abs(predicted_s / simulated_s(car, charger_kw) - 1))
    print(f"worst {max(errors):.2%}, median {median(errors):.2%}")
    assert max(errors) < 0.02


def test_the_published_formula_is_the_case_of_a_car_as_fast_as_its_charger():
    hours = 0.6 * 40 / 62.5 + 0.2 * 40 / 62.5 * math.log(0.2 / 0.05)
    assert Vehicle(40, 0.2, 0.95).charge_s(62.5, 62.5) == pytest.approx(hours * 3600)


def test_range_keeps_the_reserve():
    assert Vehicle(60, 0.2, reserve_soc=0.15).range_km == pytest.approx(3 / 0.18)
    assert Vehicle(60, 0.02).range_km == 0


@pytest.mark.parametrize(("taper_soc", "ratio"), [(0.8, 0.68), (0.5, 0.94)])
def test_real_dc_sessions_take_longer_than_a_late_taper_says(data_dir, taper_soc, ratio):
    """Sessions that the station did not throttle, given each one's own peak power."""
    book = openpyxl.load_workbook(data_dir / "sessions/desl_epfl_dcfast_Session_data.xlsx", read_only=True)
    ratios = []
    for row in book.active.iter_rows(min_row=2, values_only=True):
        stay_min, peak_kw, throttled, soc, target_soc, capacity_wh = (
            row[4],
            row[6] / 1000,
            row[8],
            *row[11:14],
        )
        if not throttled and capacity_wh and target_soc > soc:
            car = Vehicle(capacity_wh / 1000, soc / 100, target_soc / 100, taper_soc=taper_soc)
            ratios.append(car.charge_s(peak_kw, peak_kw) / 60 / stay_min)
    book.close()
    error = median(abs(one - 1) for one in ratios)
    print(f"{len(ratios)} sessions: predicted / real {median(ratios):.2f}, median error {error:.0%}")
    assert median(ratios) == pytest.approx(ratio, abs=0.02)
