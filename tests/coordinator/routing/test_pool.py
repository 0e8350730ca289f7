import itertools
import math
import random

import pytest

from coordinator.routing.billing import Entry, Prices, revenue
from coordinator.routing.handover import loss
from coordinator.routing.layout import Bay, Slot
from coordinator.routing.pool import Offer, Pool, Request
from coordinator.routing.timetable import Timetable
from coordinator.routing.travel import Leg, Position, straight_km
from coordinator.routing.vehicle import Vehicle


def station(bays, power_kw=math.inf, busy_min=()):
    timetable = Timetable()
    others = [Slot(str(bay), 0, minutes * 60, 0) for bay, minutes in enumerate(busy_min)]
    timetable.describe([Bay(str(bay), "dc", 60) for bay in range(bays)], power_kw, others)
    return timetable


def request(name, charge_min, max_wait_min=math.inf, **drive_min):
    """At 60 kW, a kWh takes a minute."""
    legs = {place: Leg(minutes * 60, 0) for place, minutes in drive_min.items()}
    return Request(name, Vehicle(100, 0.1, 0.1 + charge_min / 100), legs, max_wait_min * 60)


def starts_min(timetable):
    return {name: slot.start / 60 for name, slot in timetable.slots.items()}


@pytest.mark.parametrize("strategy", ["pooled", "best"])
def test_the_admission_papers_first_figure(strategy):
    drives = {"A": (5, 12), "B": (6, 13), "C": (8, 15)}

    def answers(stations):
        pool = Pool(strategy, {"CS1": station(6, busy_min=(30, 30, 30, 30, 10)), **stations})
        asks = [request(name, 30, CS1=near, CS2=far) for name, (near, far) in drives.items()]
        return [pool.assign([one], 0)[one.id] for one in asks]

    assert [one.wait_s / 60 for one in answers({})] == [0, 4, 22]
    guided = answers({"CS2": station(6)})
    assert [(one.station, one.wait_s / 60) for one in guided] == [("CS1", 0), ("CS1", 4), ("CS2", 0)]


def test_refusals_name_the_nearest_alternative():
    pool = Pool("best", {"near": station(1, busy_min=[40]), "far": station(1)})
    car, legs = Vehicle(60, 0.1), {"near": Leg(300, 5), "far": Leg(1800, 40)}
    full = pool.quote(Request("a", car, legs, 900), 0)
    assert (full.reason, full.station, full.offer.wait_s) == ("none_free", "near", 35 * 60)
    assert pool.quote(Request("b", Vehicle(60, 0.06), legs), 0)[:2] == ("unreachable", "near")
    assert pool.quote(Request("c", Vehicle(60, 0.5, max_dc_kw=0), legs), 0).reason == "no_station"


def test_best_keeps_the_only_bay_for_the_driver_who_has_no_other():
    asks = [request("flexible", 30, 5, X=5, Y=6), request("bound", 30, 5, X=5)]
    served = {}
    for strategy in ("pooled", "best"):
        answers = Pool(strategy, {"X": station(1), "Y": station(1)}).assign(asks, 0)
        served[strategy] = {name: one.station for name, one in answers.items() if isinstance(one, Offer)}
    assert served == {"pooled": {"flexible": "X"}, "best": {"flexible": "Y", "bound": "X"}}


@pytest.mark.parametrize(
    ("patience_min", "expected"), [(20, {"long": 15, "short": 10}), (12, {"long": 10, "short": 60})]
)
def test_a_short_charge_goes_first_only_within_the_others_cap(patience_min, expected):
    pool = Pool("best", {"X": station(1, busy_min=[10])})
    pool.assign([request("long", 50, patience_min, X=0)], 0)
    pool.assign([request("short", 5, X=0)], 0)
    assert starts_min(pool.stations["X"]) == expected


def test_best_counts_the_power_that_is_left():
    pool = Pool("best", {"weak": station(3, power_kw=90), "strong": station(1)})
    offers = [pool.assign([request(name, 30, weak=0, strong=20)], 0)[name] for name in "abc"]
    assert [(one.station, one.placement.slot.end / 60) for one in offers] == [
        ("weak", 30),
        ("strong", 50),
        ("weak", 60),
    ]


def test_the_surcharge_is_for_the_taper_while_others_wait_and_stopping_moves_the_queue_up():
    pool = Pool("pooled", {"X": (timetable := station(1))})
    first = pool.assign([Request("first", Vehicle(100, 0.7, 0.95), {"X": Leg(0, 0)})], 0)["first"]
    pool.assign([request("second", 10, X=12)], 0)
    assert starts_min(timetable)["second"] == 38
    for minute, delivered_kwh in ((9, 9), (11, 11), (13, 12.8)):
        now = minute * 60
        timetable.meter("first", timetable.bays[0], delivered_kwh, 60, now, timetable.others_wait(now))
    assert Prices(0.5, 0.2).bill(first.visit) == pytest.approx(12.8 * 0.5 + 1.8 * 0.2)
    timetable.release("first")
    timetable.retime(13 * 60)
    assert starts_min(timetable) == {"second": 13}


def test_a_booking_ahead_keeps_its_time_and_others_fit_around_it():
    pool = Pool("best", {"X": station(1)})
    tomorrow = Request("tomorrow", Vehicle(100, 0.1, 0.4), {"X": Leg(600, 0)}, 0, arrive_at=86_400)
    pool.assign([tomorrow, request("now", 30, X=0)], 0)
    pool.assign([request("clash", 30, X=24 * 60 - 10)], 0)
    assert starts_min(pool.stations["X"]) == {"now": 0, "tomorrow": 1440, "clash": 1470}


@pytest.mark.parametrize("seed", range(8))
def test_no_bay_or_power_is_ever_given_twice(seed):
    draw = random.Random(seed)
    bays = [Bay(str(n), *draw.choice((("dc", 50), ("dc", 150), ("ac", 22)))) for n in range(4)]
    pool = Pool("best", {name: Timetable(bays, draw.choice((60, 120, 400))) for name in "XY"})
    for step in range(40):
        now, timetable = step * 300, pool.stations[draw.choice("XY")]
        cars = [
            Vehicle(draw.uniform(30, 90), 0.3, draw.uniform(0.4, 1), max_ac_kw=11)
            for _ in range(draw.randrange(3))
        ]
        legs = {name: Leg(draw.uniform(0, 900), 1) for name in "XY"}
        pool.assign([Request(f"{step}-{n}", car, legs, 3600) for n, car in enumerate(cars)], now)
        if timetable.visits and draw.random() < 0.6:
            timetable.release(draw.choice(list(timetable.visits)))
        timetable.describe(draw.sample(bays, draw.choice((3, 4, 4))), timetable.power_kw, ())
        for one in pool.stations.values():
            one.retime(now)
            slots = list(one.slots.values())
            for a, b in itertools.combinations(slots, 2):
                assert a.bay != b.bay or a.end <= b.start or b.end <= a.start
            for slot in slots:
                assert sum(o.power_kw for o in slots if o.start <= slot.start < o.end) <= one.power_kw + 1e-6


def test_shares_move_money_and_make_none():
    """Table IV of the routing paper: each operator's three kinds of takings."""
    entries = [
        Entry.of("", "1", "1", 0, 2731.4, 0.2),
        Entry.of("", "1", "2", 0, 174.4, 0.2),
        Entry.of("", "2", "1", 0, 90.89, 0.2),
        Entry.of("", "2", "2", 0, 2384.76, 0.2),
    ]
    assert [revenue(entries, name) for name in "12"] == pytest.approx([2839, 2542.46], abs=0.01)


def test_only_pooled_keeps_a_driver_waiting_for_the_revenue():
    assert loss("pooled", 1800, 4.0, 10) < loss("pooled", 1200, 0.8, 10)
    assert loss("best", 1800, 4.0, 10) > loss("best", 1200, 0.8, 10)


def test_distances_cross_the_date_line():
    assert straight_km(Position(0, 179.5), Position(0, -179.5)) == pytest.approx(111.2, abs=0.1)
