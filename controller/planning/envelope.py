"""The flexibility envelope: a range of the cars' total power in each slot, any path through which can be met.

The solvers are imported only where the job runs.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from controller.planning.problem import Indices, Problem, Vehicle
from drivers.series import Array

if TYPE_CHECKING:
    from controller.planning.matrix import Builder

WEIGHT = 0.01
#: A kWh of need outweighs any width that it could buy.
_SHORTFALL = 1000.0
#: Among envelopes that are equally wide, the one that commits to the least energy.
_TIE_BREAK = 1e-4


@dataclass(frozen=True)
class Envelope:
    """`car_lower_kw` and `car_upper_kw` have a row for each vehicle, in the problem's order."""

    lower_kw: Array
    upper_kw: Array
    car_lower_kw: Array
    car_upper_kw: Array
    shortfall_kwh: Array  # what each car lacks on the lower path, where its need cannot be met


def envelope(problem: Problem, weight: float = WEIGHT) -> Envelope:
    """Maximise the sum over time of `width - weight * width^2`: a larger weight spreads it more evenly.

    Each car's upper power is at or above its lower one in every slot. That is what keeps its energy between
    the two paths' energies on any mixture of them. The battery and PV are left out.
    """
    from controller.planning.matrix import Builder
    from controller.planning.quadratic import solve_qp

    hours, vehicles = problem.hours, problem.vehicles
    plugged = _plugged(problem)
    car, slot = np.nonzero(plugged)
    most_kw = np.array([vehicle.max_kw for vehicle in vehicles])[car] * plugged[car, slot]
    least_kw = -np.array([vehicle.discharge_kw for vehicle in vehicles])[car] * plugged[car, slot]

    lp = Builder()
    lower = lp.columns(len(car), _TIE_BREAK * hours[slot], least_kw, np.inf)
    upper = lp.columns(len(car), 0.0, -np.inf, most_kw)
    width = lp.columns(len(hours), -hours, -np.inf)
    sums, order = lp.rows(len(hours), 0.0, 0.0), lp.rows(len(car), lower=0.0)
    lp.put(sums, width, -1.0)
    for rows in (sums[slot], order):
        lp.put(rows, upper, 1.0)
        lp.put(rows, lower, -1.0)
    for index, vehicle in enumerate(vehicles):
        own = car == index
        if own.any():
            _energy(lp, vehicle, lower[own], upper[own], hours[slot[own]])
    _shared_limits(lp, problem, car, slot, lower, upper)

    program = lp.finish()
    curvature = np.zeros(len(program.cost))
    curvature[width] = 2 * weight * hours
    x = solve_qp(program, curvature)
    car_lower_kw, car_upper_kw = np.zeros((2, *plugged.shape))
    car_lower_kw[car, slot] = np.minimum(x[lower], most_kw)
    car_upper_kw[car, slot] = np.maximum(x[upper], car_lower_kw[car, slot])
    shortfall_kwh = np.maximum([vehicle.need_kwh for vehicle in vehicles] - car_lower_kw @ hours, 0)
    return Envelope(car_lower_kw.sum(0), car_upper_kw.sum(0), car_lower_kw, car_upper_kw, shortfall_kwh)


def dispatch(envelope: Envelope, trajectory_kw: Array) -> Array:
    """Each car's power, a row per vehicle, for a total inside the envelope. One outside it is clipped."""
    width_kw = envelope.upper_kw - envelope.lower_kw
    share = np.clip((trajectory_kw - envelope.lower_kw) / np.maximum(width_kw, 1e-12), 0, 1)
    return envelope.car_lower_kw + share * (envelope.car_upper_kw - envelope.car_lower_kw)


def inside(problem: Problem, envelope: Envelope, dissatisfaction_per_kwh: float) -> Problem:
    """The station seen only through its envelope, paying for each kWh that it stays below the upper path.

    The lower path becomes a load, and the width of each slot a car that is there for that slot alone.
    """
    widths_kw = envelope.upper_kw - envelope.lower_kw
    vehicles = tuple(
        Vehicle(str(slot), slot, slot + 1, kw, kwh, kwh, value_per_kwh=dissatisfaction_per_kwh)
        for slot, (kw, kwh) in enumerate(zip(widths_kw, widths_kw * problem.hours, strict=True))
        if kw > 1e-6
    )
    return replace(
        problem, vehicles=vehicles, load_kw=problem.load_kw + envelope.lower_kw, chargers=None, headroom=()
    )


def _plugged(problem: Problem) -> Array:
    """The part of each slot in which each car is plugged in."""
    plugged = np.zeros((len(problem.vehicles), len(problem.hours)))
    for row, vehicle in zip(plugged, problem.vehicles, strict=True):
        stay = row[max(vehicle.first_slot, 0) : max(vehicle.end_slot, 0)]
        stay[:] = 1.0
        stay[:1] *= vehicle.first_share
        stay[-1:] *= vehicle.last_share
    return plugged


def _energy(lp: "Builder", vehicle: Vehicle, lower: Indices, upper: Indices, hours: Array) -> None:
    """The lower path meets the need and keeps above the floor; the upper path keeps below the ceiling."""
    room_kwh = max(vehicle.room_kwh, 0)
    need_kwh = min(vehicle.need_kwh, room_kwh)
    need = lp.rows(1, lower=need_kwh)
    lp.put(need, lower, hours)
    lp.put(need, lp.columns(1, _SHORTFALL, upper=max(need_kwh, 0)), 1.0)
    if not vehicle.discharge_kw:
        lp.put(lp.rows(1, upper=room_kwh), upper, hours)
        return
    for path, least, most in ((lower, -max(vehicle.spare_kwh, 0), np.inf), (upper, -np.inf, room_kwh)):
        gained, steps = lp.columns(len(hours), 0.0, least, most), lp.rows(len(hours), 0.0, 0.0)
        lp.put(steps, gained, 1.0)
        lp.put(steps, path, -hours)
        if len(hours) > 1:
            lp.put(steps[1:], gained[:-1], -1.0)


def _shared_limits(
    lp: "Builder", problem: Problem, car: Indices, slot: Indices, lower: Indices, upper: Indices
) -> None:
    """The connection, the circuits and the number of chargers hold on both paths, and so between them."""
    vehicles, slots = problem.vehicles, len(problem.hours)
    if not len(car):
        return
    lp.put(lp.rows(slots, upper=np.maximum(problem.import_limit_kw - problem.load_kw, 0))[slot], upper, 1.0)
    lp.put(lp.rows(slots, lower=np.minimum(-problem.export_limit_kw - problem.load_kw, 0))[slot], lower, 1.0)

    # A car occupies its charger and its circuit by the larger of its two powers, in either direction.
    used = upper.copy()
    giving = np.array([vehicle.discharge_kw > 0 for vehicle in vehicles])[car]
    used[giving] = lp.columns(int(giving.sum()))
    for path, sign in ((upper, -1.0), (lower, 1.0)):
        rows = lp.rows(int(giving.sum()), lower=0.0)
        lp.put(rows, used[giving], 1.0)
        lp.put(rows, path[giving], sign)
    if problem.chargers is not None:
        per_kw = 1 / np.array([max(vehicle.max_kw, vehicle.discharge_kw, 1e-6) for vehicle in vehicles])
        lp.put(lp.rows(slots, upper=problem.chargers)[slot], used, per_kw[car])
    for circuit, headroom in enumerate(problem.headroom):
        loads = np.array([sum(load for on, load in v.loads if on == circuit) for v in vehicles])[car]
        lp.put(lp.rows(slots, upper=max(headroom, 0))[slot[loads > 0]], used[loads > 0], loads[loads > 0])
