"""Against the tables of Zhang et al., "Charging Strategy Unifying Spatial-Temporal Coordination"."""

from collections import Counter
from statistics import fmean

import pytest

from coordinator.admission.intervals import interval_of
from coordinator.routing.rerouting import DeferredCar, is_idle, reroute
from coordinator.routing.travel import Leg
from coordinator.routing.vehicle import Vehicle
from stationd.studies.admission_intervals import Approach, Scene, play, random_scene

#: Minutes to CS1, SoC, minutes and kilometres to CS5.
TABLE_1 = [
    (5, 0.25, 11, 9),
    (5, 0.3, 14, 13),
    (4, 0.2, 13, 17),
    (4, 0.4, 12, 6),
    (5, 0.2, 11, 12),
    (4, 0.2, 10, 7),
    (5, 0.3, 15, 8),
]


def test_table_1():
    cars = [
        Approach(
            f"EV{number}",
            "CS1",
            near,
            Vehicle(60, soc, reserve_soc=0.15).range_km,
            {"CS5": Leg(far * 60, km)},
        )
        for number, (near, soc, far, km) in enumerate(TABLE_1, 1)
    ]
    scene = Scene(
        cars, {"CS1": [0] * 5 + [200], "CS5": [200] * 6}, [1000] * 6, patience_min=20, incentive_min=5
    )

    def costs_min(shifts):
        starts = sorted(play(scene, shifts), key=lambda start: start.car.id)
        return [start.car.drive_min + start.wait_min for start in starts]

    assert costs_min("temporal") == [30, 30, 29, 29, 30, 29, 30]
    assert costs_min("spatial") == [11, 14, 29, 12, 11, 10, 15]


@pytest.mark.parametrize(
    ("shifts", "waits_min", "moved"),
    [("temporal", [0, 5, 5.5, 10, 11], [0, 0, 0, 0]), ("spatial", [0, 5, 5, 5, 5], [1, 11, 11, 11])],
)
def test_table_2(shifts, waits_min, moved):
    cars = [
        Approach(
            f"{interval}-{number}", "CS1", interval * 5 - 1, legs={"CS2": Leg((interval * 5 + 4) * 60, 1)}
        )
        for interval in range(1, 6)
        for number in range(21)
    ]
    scene = Scene(cars, {"CS1": [200] * 6, "CS2": [2000] * 6}, [1e4] * 6, patience_min=5, incentive_min=0)
    starts = play(scene, shifts)
    stayed = [start for start in starts if start.car.station == "CS1"]
    assert [
        fmean(one.wait_min for one in stayed if one.interval == interval) for interval in range(1, 6)
    ] == waits_min
    left = Counter(start.car.id[0] for start in starts if start.car.station == "CS2")
    assert [left[interval] for interval in "1234"] == moved


def test_every_interval_stays_within_both_headrooms():
    scene = random_scene(3)
    starts = play(scene, "spatial")
    assert len(starts) == len(scene.cars)
    for (station, interval), cars in Counter((one.car.station, one.interval) for one in starts).items():
        assert cars * 20 <= scene.station_kw[station][interval - 1]
    for interval, cars in Counter(one.interval for one in starts).items():
        assert cars * 20 <= scene.feeder_kw[interval - 1]


def test_boundaries():
    assert [interval_of(minutes, 5) for minutes in (0, 5, 5.01, 40)] == [1, 1, 2, 8]
    assert [is_idle(0, 0), is_idle(0, 1), is_idle(3, 3)] == [False, True, False]


def test_a_car_passes_over_a_nearer_station_that_is_busy_or_out_of_range():
    legs = {"busy": Leg(300, 2), "uphill": Leg(360, 30), "idle": Leg(600, 5)}
    assert reroute(DeferredCar(4, 20, 20, 10, legs), {"uphill", "idle"}, 5) == "idle"
