"""The station model written plainly in cvxpy, car by car, to check the sparse one against."""

import cvxpy as cp
import numpy as np


def reference_cost(problem):
    """The optimum of a problem with no tie-breaks, whose prices never sell above buying."""
    hours, slots = problem.hours, len(problem.hours)
    bought, sold, pv = (cp.Variable(slots, nonneg=True) for _ in range(3))
    limits = [bought <= problem.import_limit_kw, sold <= problem.export_limit_kw, pv <= problem.pv_kw]
    cost = (problem.buy_per_kwh * hours) @ bought - (problem.sell_per_kwh * hours) @ sold
    power = cp.Variable((len(problem.vehicles), slots))
    for row, car in enumerate(problem.vehicles):
        present = (np.arange(slots) >= car.first_slot) & (np.arange(slots) < car.end_slot)
        missing, energy = cp.Variable(nonneg=True), power[row] @ hours
        limits += [power[row] <= car.max_kw * present, power[row] >= -car.discharge_kw * present]
        limits += [energy + missing >= car.need_kwh, energy <= car.room_kwh, missing <= car.need_kwh]
        if car.discharge_kw:
            gained = cp.cumsum(cp.multiply(power[row], hours))
            limits += [gained >= -car.spare_kwh, gained <= car.room_kwh]
        cost += problem.penalty_per_kwh * missing
    for circuit, headroom in enumerate(problem.headroom):
        loads = np.array([dict(car.loads).get(circuit, 0) for car in problem.vehicles])
        limits.append(loads @ cp.pos(power) <= headroom)
    if problem.chargers is not None:
        limits.append(
            np.array([1 / car.max_kw for car in problem.vehicles]) @ cp.abs(power) <= problem.chargers
        )
    stored = 0
    if battery := problem.battery:
        charge, discharge = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
        kwh = cp.multiply(charge * battery.efficiency - discharge / battery.efficiency, hours)
        soc = battery.soc_start + cp.cumsum(kwh) / battery.capacity_kwh
        limits += [charge <= battery.power_kw, discharge <= battery.power_kw]
        limits += [soc >= battery.soc_min, soc <= battery.soc_max, soc[-1] == battery.soc_end]
        cost += battery.wear_per_kwh * hours @ (charge + discharge)
        stored = charge - discharge
    for peak in problem.peaks:
        cost += peak.tiers[0][1] * cp.pos(cp.max(bought - sold) - peak.paid_kw)
    limits.append(bought - sold + pv == problem.load_kw + cp.sum(power, axis=0) + stored)
    return cp.Problem(cp.Minimize(cost), limits).solve(cp.HIGHS)
