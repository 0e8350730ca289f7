import math
from contextlib import suppress

import numpy as np
import pytest

from controller.services.reservations.bidder import Bidder
from coordinator.admission.sorter import Sorter
from stationd.studies.admission import Case, admit, optimum, random_case

KINDS = {
    "mixed powers": {},
    "any powers": {"powers_kw": tuple(np.round(np.random.default_rng(0).uniform(3, 200, 300), 1))},
    "equal priorities": {"drive_min": (3, 3)},
    "all alike": {"drive_min": (3, 3), "powers_kw": (20.0,)},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("stations", "requests"), [(1, 10), (3, 5), (8, 8), (4, 30)])
def test_within_every_headroom_and_a_hundredth_of_the_optimum(kind, stations, requests):
    for seed, share in enumerate((0.15, 0.5, 0.9, 1.2)):
        case = random_case(seed, stations, requests, feeder_share=share, **KINDS[kind])
        admission = admit(case)
        admitted = {one.id for one in admission.admitted}
        left_kw = case.feeder_headroom_kw - math.fsum(one.power_kw for one in admission.admitted)
        assert left_kw > -1e-9
        for station in case.stations:
            free_kw = station.headroom_kw - math.fsum(
                r.power_kw for r in station.requests if r.id in admitted
            )
            assert free_kw > -1e-9
            assert all(
                r.power_kw > min(free_kw, left_kw) - 1e-9 for r in station.requests if r.id not in admitted
            )
        assert admission.priority >= 0.99 * optimum(case)


@pytest.mark.parametrize(
    ("feeder_kw", "station_kw", "expected"),
    [(0, 100, []), (100, 0, []), (7.4, 7.4, ["here"]), (7.399, 100, []), (1e9, 1e9, ["here", "big"])],
)
def test_edges(feeder_kw, station_kw, expected):
    requests = [
        {"id": "here", "drive_min": 0, "power_kw": 7.4},
        {"id": "big", "drive_min": 9, "power_kw": 350},
    ]
    stations = [{"id": "A", "headroom_kw": station_kw, "requests": requests}, {"id": "B", "headroom_kw": 5}]
    case = Case(feeder_headroom_kw=feeder_kw, stations=stations)
    assert [one.id for one in admit(case).admitted] == expected


@pytest.mark.parametrize("silent_from", range(1, 9))
def test_a_station_that_falls_silent_admits_nobody_and_the_rest_stay_within_the_feeder(silent_from):
    bidders = {name: Bidder(np.linspace(1, 5, 20), [20] * 20, 400, committed_kw=10) for name in "ABC"}
    rounds = Sorter(330).admit(bidders)
    calls = next(rounds)
    with suppress(StopIteration):
        while True:
            live = {name: call for name, call in calls.items() if name != "C" or call.number < silent_from}
            calls = rounds.send({name: bidders[name].answer(call) for name, call in live.items()})
    assert bidders["C"].admitted is None
    assert 200 <= 20 * (len(bidders["A"].admitted) + len(bidders["B"].admitted)) <= 310


def test_messages_do_not_grow_with_the_cars():
    def volume(requests):
        sizes = []
        admit(random_case(1, 3, requests), tap=lambda _, sums: sizes.append(len(sums.model_dump_json())))
        return sum(sizes)

    assert volume(3000) < 2 * volume(100)
