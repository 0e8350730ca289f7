"""Seeded coordination cases, as the dictionaries that a case file holds."""

import numpy as np

from coordinator.feeder.ieee33 import ieee33_network
from stationd.studies.coordination_case import bump


def random_car(random, per_hour, size, discharging):
    arrive = int(random.integers(2 * per_hour, 19 * per_hour))
    depart = min(arrive + int(random.integers(3 * per_hour, 10 * per_hour)), 24 * per_hour)
    start = random.uniform(0.15, 0.4)
    return {
        "arrive_slot": arrive,
        "depart_slot": depart,
        "capacity_kwh": 40.0 * size,
        "soc_start": start,
        "soc_required": start + random.uniform(0.15, 0.35),
        "soc_min": 0.1,
        "soc_max": 0.9,
        "max_kw": 6.6 * size,
        "discharge_kw": 6.6 * size * discharging,
    }


def random_station(random, name, bus, per_hour, cars, size, pv_kw):
    """Each car and charger stands for `size` small ones, which keeps the programs quick to solve."""
    hour = (np.arange(24 * per_hour) + 0.5) / per_hour
    discharging = random.random() < 0.3
    vehicles = [
        random_car(random, per_hour, size, discharging * int(random.integers(2))) for _ in range(cars)
    ]
    station = {
        "id": name,
        "bus": int(bus),
        "import_limit_kw": 8.0 * cars * size,
        "export_limit_kw": max(8.0 * cars * size, pv_kw),
        "chargers": cars if random.random() < 0.6 else int(np.ceil(0.4 * cars)),
        "pv_kw": (pv_kw * np.maximum(np.sin(np.pi * (hour - 6) / 12), 0)).tolist(),
        "vehicles": vehicles,
    }
    if random.random() < 0.75:
        kwh = random.uniform(3, 6) * cars * size
        station["battery"] = {
            "capacity_kwh": kwh,
            "power_kw": 0.3 * kwh,
            "efficiency": 0.95,
            "soc_min": 0.1,
            "soc_max": 0.9,
            "soc_start": 0.5,
            "wear_per_kwh": 0.02,
        }
    return station


def random_day(random, per_hour, dip, peak_load):
    hour = (np.arange(24 * per_hour) + 0.5) / per_hour
    buy = 0.06 + random.uniform(0.05, 0.15) * bump(hour, 8, 2) + random.uniform(0.1, 0.3) * bump(hour, 19, 2)
    buy += random.normal(0, 0.003, len(hour)) - dip * bump(hour, random.uniform(12, 14), 1.5)
    prices = {
        "slot_minutes": 60 // per_hour,
        "buy_price": buy.tolist(),
        "sell_price": np.minimum(buy, 0.01).tolist(),
        "loss_price": (np.abs(buy) + 0.01).tolist(),
    }
    return prices, (peak_load * (0.55 + 0.25 * bump(hour, 9, 2.5) + 0.45 * bump(hour, 19, 2.5))).tolist()


def random_case(seed):
    """On the 33-bus feeder. In turn: plain, negative prices, a tight line, a feeder that exports, plain."""
    random = np.random.default_rng(seed)
    per_hour, kind = (1, 2, 4)[seed % 3], seed % 5
    peak_load = random.uniform(0.15, 0.3) if kind == 3 else random.uniform(0.5, 0.66)
    case, shape = random_day(random, per_hour, 0.14 if kind == 1 else 0.04, peak_load)
    feeder = ieee33_network().model_dump(
        mode="json", by_alias=True, include={"base_kv", "slack_bus", "lines", "loads"}
    )
    feeder |= {"v_min_pu": 0.94, "v_max_pu": 1.06, "load_shape": shape}
    if kind == 2:
        feeder["lines"][1]["max_current_a"] = 187 * peak_load + 8
    buses = random.integers(2, 34, random.integers(3, 7))
    if random.random() < 0.3:
        buses[1] = buses[0]
    stations = []
    for number, bus in enumerate(buses):
        pv_kw = random.uniform(150, 450) if kind == 3 else random.uniform(0, 80)
        cars, size = int(random.integers(8, 16)), random.uniform(2, 8)
        stations.append(random_station(random, f"S{number}", bus, per_hour, cars, size, pv_kw))
    return case | {"feeder": feeder, "stations": stations}


def large_case(network, count, seed=0):
    """96 slots on a feeder of about 12 MW. However many stations there are, together they congest it."""
    random = np.random.default_rng(seed)
    case, shape = random_day(random, 4, 0.04, 0.7)
    feeder = network.model_dump(mode="json", by_alias=True) | {"v_min_pu": 0.94, "load_shape": shape}
    buses, size = [line["to"] for line in feeder["lines"]], 900 / count
    stations = [
        random_station(random, f"S{number}", random.choice(buses), 4, 5, size, random.uniform(0, 6) * size)
        for number in range(count)
    ]
    return case | {"feeder": feeder, "stations": stations}


def small_changes(case):
    """The case with one car fewer, with 1% more load, and with energy 2% dearer."""
    first, *others = case["stations"]
    shape = [1.01 * scale for scale in case["feeder"]["load_shape"]]
    return [
        case | {"stations": [first | {"vehicles": first["vehicles"][:-1]}, *others]},
        case | {"feeder": case["feeder"] | {"load_shape": shape}},
        case | {"buy_price": [price + 0.02 * abs(price) for price in case["buy_price"]]},
    ]
