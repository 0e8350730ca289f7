"""With honest devices, the cars get nearly all the current that the building and the margin leave."""

import random

import pytest

from sim_hardware.equipment.cars import Car
from tests.faults.rig import Rig, site_of

HOUR_S = 3600


def share_of_the_free_current(seed):
    """An hour in which hungry cars come and go, while the building's load moves every few minutes."""
    draw = random.Random(seed)
    fuse_a, count = draw.choice([40, 63, 100]), draw.randint(4, 8)
    meter = {"worst_case_load_kw": 0.4 * fuse_a * 0.69}
    noisy = {"meters": {"meter": {"noise_a": 0.05}}}
    rig = Rig(site_of(count, site={"max_current_a": fuse_a}, meter=meter, simulation=noisy), seed=seed)
    rig.run(10)
    given_a = free_a = house_a = 0.0
    for _ in range(HOUR_S):
        if draw.random() < 1 / 180:
            house_a = draw.uniform(0, 0.4 * fuse_a)
            rig.world.set_extra_load("house", [house_a] * 3)
        for connector in rig.world.connectors:
            if connector.car is None and draw.random() < 1 / 300:
                leaves = rig.world.now + draw.uniform(600, 3000)
                connector.plug(Car(leaves, capacity_kwh=500, reaction_s=draw.uniform(1, 4)))
        rig.run(1)
        given_a += sum(rig.currents_a())
        free_a += min(
            fuse_a - house_a - rig.site.safety.margin_a, sum(32 for one in rig.world.connectors if one.car)
        )
    assert rig.world.monitor.violations == 0
    return given_a / free_a


@pytest.mark.parametrize("seed", range(4))
def test_cars_get_95_percent_of_the_free_current(seed):
    assert share_of_the_free_current(seed) >= 0.95
