"""The planner and the guard together on a station with no history, against cars that taper and react late."""

import pytest

from sim_hardware.equipment.cars import Car
from tests.faults.rig import MONDAY, Rig, site_of

TARIFF = {"price_per_kwh": 0.2, "periods": [{"from": "07:00", "to": "20:00", "price_per_kwh": 0.35}]}
DEMAND = TARIFF | {"demand_charge_per_kw": 9}
FAST = {"kind": "dc", "max_power_kw": 150}


def shares(charger, tariff, hour, stay_h, **car):
    site = site_of([charger] * 2, site={"max_current_a": 400}, tariff=tariff, ocpp={"lease_s": 900})
    rig = Rig(site, start=MONDAY + hour * 3600, planning=True)
    rig.run(5)
    for name in rig.links:
        rig.plug(name, Car(rig.world.now + stay_h * 3600, **car))
    rig.run(stay_h * 3600 + 5)
    return [one.energy_kwh / one.wanted_kwh for one in rig.world.sessions]


def test_a_car_slower_than_its_charger_is_not_left_to_catch_up_at_the_chargers_speed():
    assert shares({}, TARIFF, 17, 5, max_kw=11, target_soc=0.8) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("tariff", "states_needs", "least"),
    [(DEMAND, False, 0.99), (DEMAND, True, 0.93), (DEMAND | {"energy_value_per_kwh": 0.55}, False, 0.7)],
)
def test_a_fast_charger_is_not_starved_for_a_demand_charge(tariff, states_needs, least):
    car = {"max_kw": 120, "capacity_kwh": 70, "target_soc": 0.8, "states_needs": states_needs}
    assert min(shares(FAST, tariff, 10, 25 / 60, **car)) >= least


def test_a_small_need_is_served_beside_a_car_at_full_power():
    rig = Rig(site_of([{"max_current_a": 16}] * 2, site={"import_limit_kw": 15}), planning=True)
    rig.run(5)
    rig.plug("CP1", Car(MONDAY + 4 * 3600, target_soc=0.9, knee_soc=1))
    rig.run(600)
    rig.plug("CP2", Car(MONDAY + 4800, target_soc=0.21))
    rig.run(4300)
    assert rig.world.sessions[1].energy_kwh == pytest.approx(0.6)
