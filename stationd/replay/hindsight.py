"""The best that any controller could have done: one LP that knows every session, price and cloud."""

import math
from dataclasses import replace

import numpy as np

from controller.planning.history import Stay
from controller.planning.model import solve
from controller.planning.problem import Peak, Problem, Vehicle
from controller.planning.slots import Terms, vehicle_of
from controller.site.tariff import months_of
from controller.site.wiring import Wiring
from controller.station.planner_input import planned_bounds
from drivers.clock import QUARTER_S
from drivers.series import Array, Series
from stationd.replay.choices import Strategy
from stationd.replay.outcome import Outcome, Stretch
from stationd.replay.scenario import Scenario, efficiency

_NOISE_KW = 1e-7


def hindsight(scenario: Scenario) -> Outcome:
    """It has no 6 A floor, and every arrival and departure starts a slot, so no controller can beat it."""
    played = [(index, scenario.chargers[one.charger]) for index, one in enumerate(scenario.outlets) if one]
    stays = [(scenario.sessions[index].arrival, scenario.sessions[index].departure) for index, _ in played]
    edges = np.union1d(scenario.steps(), stays)
    terms, wiring = Terms.of(scenario.site), Wiring(scenario.site)
    site = terms.empty_site(edges, scenario.series)
    bounds, other_a = planned_bounds(wiring), wiring.other_load_a({})
    value, times = terms.value_per_kwh(site), edges.tolist()
    vehicles: list[Vehicle] = []
    for (index, charger), stay in zip(played, stays, strict=True):
        # The model counts energy on the grid's side of the charger.
        kwh = scenario.sessions[index].energy_kwh / efficiency(charger)
        vehicle = vehicle_of(
            "", Stay(*stay, kwh, scenario.rated_kw(charger)), times, value * efficiency(charger)
        )
        loads = wiring.loads(charger, charger.grid_phases)
        per_kw = [(bounds[at], weight / wiring.kw(charger.phases)) for at, weight in loads if at in bounds]
        vehicles.append(replace(vehicle, loads=tuple(per_kw)))
    problem = replace(
        site,
        vehicles=tuple(vehicles),
        load_kw=scenario.power_kw("load", edges),
        battery=terms.storage(),
        headroom=tuple(wiring.limits_a[bound] - other_a[bound] for bound in bounds),
        peaks=_peaks(scenario, edges),
    )
    return _outcome(scenario, edges, problem, [(index, efficiency(charger)) for index, charger in played])


def _peaks(scenario: Scenario, edges: Array) -> tuple[Peak, ...]:
    charge_per_kw = scenario.tariff.demand_charge_per_kw
    months = months_of(np.minimum(edges[:-1], scenario.end - 1), scenario.site.site.zone)
    quarters = (edges[:-1] // QUARTER_S).astype(np.intp)
    return tuple(
        Peak(np.where(months == month, quarters, -1), 0.0, ((math.inf, charge_per_kw),))
        for month in (np.unique(months) if charge_per_kw else ())
    )


def _outcome(scenario: Scenario, edges: Array, problem: Problem, cars: list[tuple[int, float]]) -> Outcome:
    solution = solve(problem)
    stretches: list[Stretch] = []
    for (session, share), car_kw in zip(cars, solution.car_kw, strict=True):
        for slot in np.flatnonzero(car_kw > _NOISE_KW).tolist():
            new = Stretch(float(edges[slot]), float(edges[slot + 1]), session, float(car_kw[slot]) * share)
            if stretches and stretches[-1][1:] == (new.start, session, new.power_kw):
                new = new._replace(start=stretches.pop().start)
            stretches.append(new)
    powers = solution.import_kw, solution.charge_kw - solution.discharge_kw, solution.pv_kw
    return Outcome(scenario, Strategy.HINDSIGHT, stretches, *(Series(edges, values) for values in powers))
