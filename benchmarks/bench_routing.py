"""How an offer scales with the stations, and admission against a MILP."""

import math
import random

from benchmarks.harness import Result, cpu_s
from coordinator.routing.layout import Bay
from coordinator.routing.pool import Offer, Pool, Request
from coordinator.routing.timetable import Timetable
from coordinator.routing.travel import Position, estimate_legs
from coordinator.routing.vehicle import Vehicle
from stationd.studies.admission import admit, optimum, random_case


def offer_s(stations):
    """One town whatever the count, so that every station is in range; every station has a queue."""
    draw = random.Random(0)

    def somewhere():
        return Position(draw.uniform(52.3, 52.6), draw.uniform(13.2, 13.7))

    def vehicle():
        return Vehicle(draw.uniform(60, 90), draw.uniform(0.3, 0.5), 0.85)

    places = {str(number): somewhere() for number in range(stations)}
    pool = Pool("best", {name: Timetable([Bay(str(n), "dc", 150) for n in range(4)], 450) for name in places})
    for name, place in places.items():
        legs = estimate_legs(place, {name: place}, 30)
        for number in range(6):
            pool.assign([Request(f"{name}-{number}", vehicle(), legs, math.inf)], 0)
    drivers = [(somewhere(), vehicle()) for _ in range(50)]

    def ask():
        for origin, car in drivers:
            answer = pool.quote(Request("new", car, estimate_legs(origin, places, 30), 1800), 0)
            assert isinstance(answer, Offer)

    return cpu_s(ask, 3) / len(drivers)


def run():
    few_s, many_s = offer_s(100), offer_s(1000)
    yield Result(
        "An offer among 1,000 stations, against one among 100",
        f"{many_s / few_s:.1f}x ({many_s * 1000:.1f} ms and {few_s * 1000:.1f} ms)",
        "at most 12x",
        many_s <= 12 * few_s,
    )
    for stations in (10, 100):
        case = random_case(0, stations, 20_000 // stations)
        best = []
        milp_s = cpu_s(lambda case=case, best=best: best.append(optimum(case)), 1)
        ours_s = cpu_s(lambda case=case: admit(case), 3)
        share = admit(case).priority / best[0]
        yield Result(
            f"Admitting 20,000 requests at {stations} stations, against the MILP",
            f"{milp_s / ours_s:.0f}x faster ({ours_s * 1000:.0f} ms, {share:.2%} of its optimum)",
            "at least 10x",
            milp_s >= 10 * ours_s,
        )
