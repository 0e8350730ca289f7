"""Competing, pooled and federated stations on the same requests."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean, pstdev
from typing import Any

from coordinator.routing.billing import Entry, revenue
from stationd.studies import routing_city as city
from stationd.studies.routing_city import Driver
from stationd.studies.routing_game import compete
from stationd.studies.routing_pools import Day, Rules
from stationd.studies.routing_world import Site, Trip

Figures = dict[str, float]
STOPPING_SHARE = 0.5
#: The power of each operator's three stations, as a share of their bays' total rating.
WEAK_GRID = (0.6, 0.8, 1.0)
#: The variations take longest, so they run on one seed in this many.
VARIATION_STRIDE = 4


def study(seed: int, seeds: int, variations: bool) -> dict[str, Any]:
    """Means over the seeds, by group and strategy."""
    runs: dict[str, dict[str, list[Figures]]] = defaultdict(lambda: defaultdict(list))
    cycles = []
    for offset in range(seeds):
        drivers = city.draw_drivers(seed + offset)
        competing, cycle_share = compete(_of("A", drivers), _sites("A"))
        cycles.append(cycle_share)
        runs["strategies"]["competing"].append(_measure(competing, "A"))
        for group, name, figures in _compare(drivers):
            runs[group][name].append(figures)
        for group, name, figures in _vary(drivers) if variations and offset % VARIATION_STRIDE == 0 else ():
            runs[group][name].append(figures)
    means = {group: {name: _mean(days) for name, days in named.items()} for group, named in runs.items()}
    return means | {"seeds": seeds, "price_game_cycle_share": fmean(cycles)}


def _compare(drivers: list[Driver]) -> Iterator[tuple[str, str, Figures]]:
    ours, theirs = _of("A", drivers), _of("B", drivers)
    yield "steps", "list_price", _measure(compete(ours, _sites("A"), (1.0,))[0], "A")
    yield "strategies", "pooled", _measure(Day(_sites("A"), Rules()).play(ours), "A")
    capped = Day(_sites("A"), Rules(max_wait_s=city.MAX_WAIT_S)).play(ours)
    yield "steps", "pooled_capped", _measure(capped, "A")
    yield (
        "steps",
        "best_alone",
        _measure(Day(_sites("A"), Rules("best", city.MAX_WAIT_S)).play(ours), "A"),
    )
    yield "same_bays", "competing", _measure(compete(drivers, _sites("AB"))[0], "AB")
    capped += Day(_sites("B"), Rules(max_wait_s=city.MAX_WAIT_S)).play(theirs)
    yield "same_bays", "pooled_capped", _measure(capped, "AB")
    for name, rules in _federations(None):
        trips = Day(_sites("AB"), rules).play(drivers)
        yield "strategies", name, _measure(trips, "A")
        yield "same_bays", name, _measure(trips, "AB")


def _vary(drivers: list[Driver]) -> Iterator[tuple[str, str, Figures]]:
    for name, rules in _federations(STOPPING_SHARE):
        yield "surcharge", name, _measure(Day(_sites("AB"), rules).play(drivers), "AB")
    for name, rules in _federations(None):
        yield "weak_grid", name, _measure(Day(_sites("AB", WEAK_GRID), rules).play(drivers), "AB")


def _federations(stopping_share: float | None) -> Iterator[tuple[str, Rules]]:
    yield "federated", Rules("pooled", city.MAX_WAIT_S, True, stopping_share)
    yield "best", Rules("best", city.MAX_WAIT_S, True, stopping_share)


def _of(operator: str, drivers: list[Driver]) -> list[Driver]:
    return [driver for driver in drivers if driver.operator == operator]


def _sites(operators: str, power_shares: Sequence[float] = (1, 1, 1)) -> dict[str, Site]:
    return {
        name: Site(bays, bays * city.CHARGER_KW * power_shares[int(name[1]) - 1])
        for name, bays in city.BAYS.items()
        if city.operator_of(name) in operators
    }


def _measure(trips: list[Trip], operators: str) -> Figures:
    """Times are those of the operators' own drivers who were served; revenue is after the shares."""
    entries = [
        Entry.of("", one.driver.operator, city.operator_of(one.station), 0, one.paid, city.SHARE)
        for one in trips
    ]
    own = [trip for trip in trips if trip.driver.operator in operators]
    return {
        "served_share": len(own) / sum(city.REQUESTS[operator] for operator in operators),
        "mean_wait_min": fmean(trip.start - trip.arrival for trip in own) / 60,
        "max_wait_min": max(trip.start - trip.arrival for trip in own) / 60,
        "mean_total_min": fmean(trip.end - trip.driver.asks_at for trip in own) / 60,
        "mean_late_min": fmean(max(0.0, trip.end - (trip.promised_end or trip.end)) for trip in own) / 60,
        "energy_kwh": sum(trip.delivered_kwh for trip in own),
        "revenue": sum(revenue(entries, operator) for operator in operators),
    }


def _mean(days: list[Figures]) -> Figures:
    spread = {"mean_wait_sd_min": pstdev(day["mean_wait_min"] for day in days)}
    return {key: fmean(day[key] for day in days) for key in days[0]} | spread
