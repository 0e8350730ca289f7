"""The station's one optimisation model. Doing nothing is always feasible: every aim is a cost."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controller.planning.matrix import Builder, Lp, Simplex
from controller.planning.problem import Indices, Peak, Problem, Storage, Target
from drivers.series import Array

_NONE: Indices = np.empty(0, dtype=np.intp)
_NOISE_KW = 1e-6
#: Each further part of a car's need that goes missing costs this much more, which spreads a shortage.
_SHORTAGE_PARTS, _SHORTAGE_STEP = 4, 0.002
#: Passing a limit costs this many times the dearest aim.
_OVERRUN = 3.0


@dataclass(frozen=True)
class Solution:
    cost: float  # the objective, with its penalties
    import_kw: Array
    #: A row for each vehicle, in the problem's order. Negative: discharge.
    car_kw: Array
    cars_kw: Array
    shortfall_kwh: Array  # for each vehicle
    charge_kw: Array
    discharge_kw: Array
    pv_kw: Array  # after curtailment
    peak_kw: tuple[float, ...]  # for each of the problem's peaks, and no less than is paid for already


@dataclass(frozen=True)
class _Cells:
    """Every pair of a vehicle and one of its slots, vehicle by vehicle."""

    vehicle: Indices
    slot: Indices
    risk_per_kwh: Array
    share: Array  # of the slot in which it is plugged in

    def of(self, values: Iterable[float]) -> Array:
        """One value for each vehicle, repeated for its cells."""
        return np.fromiter(values, float)[self.vehicle]


@dataclass(frozen=True)
class _Cars:
    cells: _Cells
    charge: Indices  # a column for each cell
    giving: Indices  # the cells that can discharge
    discharge: Indices  # a column for each of those

    def put_net(self, lp: Builder, rows: Indices, values: Array) -> None:
        """Add each cell's net power, times its value, to its row. A row of -1 leaves the cell out."""
        for cells, columns, sign in ((slice(None), self.charge, 1), (self.giving, self.discharge, -1)):
            kept = rows[cells] >= 0
            lp.put(rows[cells][kept], columns[kept], sign * values[cells][kept])


@dataclass(frozen=True)
class Program(Lp):
    problem: Problem
    import_columns: Indices  # the net import in kW, slot by slot
    charge_columns: Indices  # of the battery; empty without one
    discharge_columns: Indices
    paid_columns: Indices  # for each of the problem's peaks, the part that costs nothing
    _pv_columns: Indices
    _cars: _Cars

    def read(self, x: Array) -> Solution:
        problem, cars, cells = self.problem, self._cars, self._cars.cells
        slots = len(problem.hours)
        net_kw = x[cars.charge]
        net_kw[cars.giving] -= x[cars.discharge]
        car_kw = np.zeros((len(problem.vehicles), slots))
        car_kw[cells.vehicle, cells.slot] = net_kw
        pv_kw = np.zeros(slots)
        pv_kw[problem.pv_kw > 0] = x[self._pv_columns]
        need_kwh = np.array([vehicle.need_kwh for vehicle in problem.vehicles])
        return Solution(
            cost=float(self.cost @ x),
            import_kw=x[self.import_columns],
            car_kw=car_kw,
            cars_kw=np.bincount(cells.slot, net_kw, slots).astype(float),
            shortfall_kwh=np.maximum(need_kwh - car_kw @ problem.hours, 0),
            charge_kw=x[self.charge_columns] if problem.battery else np.zeros(slots),
            discharge_kw=x[self.discharge_columns] if problem.battery else np.zeros(slots),
            pv_kw=pv_kw,
            peak_kw=tuple(
                peak.paid_kw + float(x[paid + 1 : paid + 1 + len(peak.tiers)].sum())
                for peak, paid in zip(problem.peaks, self.paid_columns, strict=True)
            ),
        )


def build(problem: Problem) -> Program:
    lp = Builder()
    # import + PV + battery discharge - battery charge - cars = building load
    balance = lp.rows(len(problem.hours), problem.load_kw, problem.load_kw)
    imports = _grid(lp, problem, balance)
    sunny = problem.pv_kw > 0
    pv = lp.columns(int(sunny.sum()), problem.pv_per_kwh * problem.hours[sunny], upper=problem.pv_kw[sunny])
    lp.put(balance[sunny], pv, 1.0)
    charge, discharge = _battery(lp, problem, problem.battery, balance) if problem.battery else (_NONE, _NONE)
    cars = _cars(lp, problem, balance)
    for term in (_needs, _car_energies, _circuits, _connectors, _fairness):
        term(lp, problem, cars)
    paid = np.array([_peak(lp, problem, peak, imports) for peak in problem.peaks], dtype=np.intp)
    for target in problem.targets:
        _target(lp, problem, target, imports)
    return Program(
        **vars(lp.finish()),
        problem=problem,
        import_columns=imports,
        charge_columns=charge,
        discharge_columns=discharge,
        paid_columns=paid,
        _pv_columns=pv,
        _cars=cars,
    )


def solve(problem: Problem) -> Solution:
    """Raises SolverError if HiGHS finds no optimum."""
    program = build(problem)
    simplex = Simplex(program)
    while True:
        solution = program.read(simplex.solve())
        # At a negative price the LP burns energy by running the battery both ways. No battery can, so each
        # such slot keeps its main direction only. A slot is closed once, which ends the loop.
        both = np.minimum(solution.charge_kw, solution.discharge_kw) > _NOISE_KW
        if not both.any():
            return solution
        charging = solution.charge_kw > solution.discharge_kw
        simplex.bound(np.where(charging, program.discharge_columns, program.charge_columns)[both], 0, 0)


def _bill_weight(problem: Problem) -> float:
    # Never quite 0: among equally fair plans, the cheapest is still the best.
    return max(1 - problem.fairness, 1e-3)


def _values(problem: Problem) -> Array:
    penalty = problem.penalty_per_kwh
    return np.array([penalty if car.value_per_kwh is None else car.value_per_kwh for car in problem.vehicles])


def _grid(lp: Builder, problem: Problem, balance: Indices) -> Indices:
    """The net import, its price and its limits."""
    weight, sell = problem.hours * _bill_weight(problem), problem.sell_per_kwh
    unmanaged_kw = problem.load_kw - problem.pv_kw
    # Selling above the buying price is not convex. Such a slot gets one price: that of the side it is on.
    buy = np.where((sell > problem.buy_per_kwh) & (unmanaged_kw < 0), sell, problem.buy_per_kwh)
    lower = np.minimum(-problem.export_limit_kw, problem.load_kw)
    imports = lp.columns(len(buy), buy * weight, lower, np.maximum(problem.import_limit_kw, unmanaged_kw))
    lp.put(balance, imports, 1.0)

    can_export = unmanaged_kw < 0
    if problem.battery or any(vehicle.discharge_kw for vehicle in problem.vehicles):
        can_export = lower < 0
    spread = can_export & (sell < buy)
    _excess(lp, imports[spread], -1.0, 0.0, ((buy - sell) * weight)[spread])

    over = unmanaged_kw > problem.import_limit_kw
    if over.any():
        values = [_values(problem), *(target.below_per_kwh for target in problem.targets)]
        price = _OVERRUN * float(np.concatenate(values).max(initial=problem.penalty_per_kwh))
        _excess(lp, imports[over], 1.0, problem.import_limit_kw[over], price * problem.hours[over])
    return imports


def _excess(lp: Builder, columns: Indices, sign: float, level: Array | float, price: Array) -> None:
    """Charge `price` for each unit by which `sign` times a column is above `level`."""
    if len(columns):
        rows = lp.rows(len(columns), upper=level)
        lp.put(rows, columns, sign)
        lp.put(rows, lp.columns(len(columns), price), -1.0)


def _battery(lp: Builder, problem: Problem, battery: Storage, balance: Indices) -> tuple[Indices, Indices]:
    hours, slots = problem.hours, len(problem.hours)
    wear = battery.wear_per_kwh * hours * _bill_weight(problem)
    charge = lp.columns(slots, wear, upper=battery.power_kw)
    discharge = lp.columns(slots, wear, upper=battery.power_kw)
    lp.put(balance, charge, -1.0)
    lp.put(balance, discharge, 1.0)

    # Energy gained since the start. A battery that starts outside its bounds may stay there.
    lowest, highest, end = (
        (soc - battery.soc_start) * battery.capacity_kwh
        for soc in (battery.soc_min, battery.soc_max, battery.soc_end)
    )
    gained = lp.columns(slots, -battery.reserve_per_kwh_h * hours, min(lowest, 0), max(highest, 0))
    steps = lp.rows(slots, 0.0, 0.0)
    lp.put(steps, gained, 1.0)
    lp.put(steps[1:], gained[:-1], -1.0)
    lp.put(steps, charge, -hours * battery.efficiency)
    lp.put(steps, discharge, hours / battery.efficiency)

    if battery.end_value_per_kwh is None:
        below = above = 1.5 * problem.penalty_per_kwh
    else:
        below, above = battery.end_value_per_kwh * _bill_weight(problem), 0.0
    last = lp.rows(1, end, end)
    lp.put(last, np.append(gained[-1], lp.columns(2, (below, above))), (1.0, 1.0, -1.0))
    return charge, discharge


def _cells(problem: Problem) -> _Cells:
    vehicles, slots = problem.vehicles, len(problem.hours)
    first = np.array([max(vehicle.first_slot, 0) for vehicle in vehicles], dtype=np.intp)
    counts = np.maximum(np.array([min(car.end_slot, slots) for car in vehicles], dtype=np.intp) - first, 0)
    starts = np.cumsum(counts) - counts
    owner = np.repeat(np.arange(len(vehicles)), counts)
    risk, share = np.zeros(len(owner)), np.ones(len(owner))
    for vehicle, start, count in zip(vehicles, starts.tolist(), counts.tolist(), strict=True):
        if count:
            share[start] = vehicle.first_share
            share[start + count - 1] *= vehicle.last_share
            if vehicle.risk_per_kwh is not None:
                risk[start : start + count] = vehicle.risk_per_kwh
    return _Cells(owner, np.arange(len(owner)) + (first - starts)[owner], risk, share)


def _cars(lp: Builder, problem: Problem, balance: Indices) -> _Cars:
    vehicles, cells = problem.vehicles, _cells(problem)
    hours = problem.hours[cells.slot]
    wait_h = (np.cumsum(problem.hours) - problem.hours)[cells.slot]
    late = cells.of(vehicle.delay_per_kwh_h for vehicle in vehicles) * wait_h
    late += cells.risk_per_kwh * _bill_weight(problem)
    charge = lp.columns(len(hours), late * hours, upper=cells.of(v.max_kw for v in vehicles) * cells.share)

    discharge_kw = cells.of(vehicle.discharge_kw for vehicle in vehicles) * cells.share
    giving = np.flatnonzero(discharge_kw > 0)
    wear = cells.of(vehicle.wear_per_kwh for vehicle in vehicles) * hours
    cars = _Cars(cells, charge, giving, lp.columns(len(giving), wear[giving], upper=discharge_kw[giving]))
    cars.put_net(lp, balance[cells.slot], np.full(len(hours), -1.0))
    return cars


def _needs(lp: Builder, problem: Problem, cars: _Cars) -> None:
    """need <= energy by departure + shortfall <= room"""
    vehicles, values = problem.vehicles, _values(problem)
    room_kwh = np.array([max(vehicle.room_kwh, 0) for vehicle in vehicles])
    need_kwh = np.minimum([vehicle.need_kwh for vehicle in vehicles], room_kwh)
    rows = lp.rows(len(vehicles), need_kwh, room_kwh)
    cars.put_net(lp, rows[cars.cells.vehicle], problem.hours[cars.cells.slot])
    parts = _SHORTAGE_PARTS if any(vehicle.delay_per_kwh_h for vehicle in vehicles) else 1
    for part in range(parts):
        # No shortfall beyond the need: a car is never discharged below its target for a price.
        width_kwh = np.maximum(need_kwh, 0) / parts
        lp.put(rows, lp.columns(len(rows), values * (1 + part * _SHORTAGE_STEP), upper=width_kwh), 1.0)


def _car_energies(lp: Builder, problem: Problem, cars: _Cars) -> None:
    """A car that can discharge stays within its bounds after every slot."""
    cells, giving = cars.cells, cars.giving
    if not len(giving):
        return
    gained = lp.columns(
        len(giving),
        lower=-cells.of(max(vehicle.spare_kwh, 0) for vehicle in problem.vehicles)[giving],
        upper=cells.of(max(vehicle.room_kwh, 0) for vehicle in problem.vehicles)[giving],
    )
    steps = lp.rows(len(giving), 0.0, 0.0)
    follows = np.flatnonzero(np.diff(cells.vehicle[giving]) == 0)
    hours = problem.hours[cells.slot[giving]]
    lp.put(steps, gained, 1.0)
    lp.put(steps[follows + 1], gained[follows], -1.0)
    lp.put(steps, cars.charge[giving], -hours)
    lp.put(steps, cars.discharge, hours)


def _circuits(lp: Builder, problem: Problem, cars: _Cars) -> None:
    """Limit the charging on each circuit. Discharge frees no room, because it may stop at any moment."""
    if not problem.headroom:
        return
    cells, slots = cars.cells, len(problem.hours)
    per_kw = np.zeros((len(problem.headroom), len(problem.vehicles)))
    for index, vehicle in enumerate(problem.vehicles):
        for circuit, load in vehicle.loads:
            per_kw[circuit, index] += load
    headroom = np.maximum(problem.headroom, 0)
    can_bind = per_kw @ np.array([vehicle.max_kw for vehicle in problem.vehicles]) > headroom
    for circuit in np.flatnonzero(can_bind).tolist():
        loads = per_kw[circuit, cells.vehicle]
        behind = loads > 0
        lp.put(
            lp.rows(slots, upper=headroom[circuit])[cells.slot[behind]], cars.charge[behind], loads[behind]
        )


def _connectors(lp: Builder, problem: Problem, cars: _Cars) -> None:
    cells = cars.cells
    if problem.chargers is None or np.bincount(cells.slot).max(initial=0) <= problem.chargers:
        return
    rows = lp.rows(len(problem.hours), upper=problem.chargers)[cells.slot]
    per_kw = 1 / cells.of(max(car.max_kw, car.discharge_kw, _NOISE_KW) for car in problem.vehicles)
    lp.put(rows, cars.charge, per_kw)
    lp.put(rows[cars.giving], cars.discharge, per_kw[cars.giving])


def _fairness(lp: Builder, problem: Problem, cars: _Cars) -> None:
    """Charge for the distance of each car's power from its share of the total.

    Shares follow present urgency.
    """
    if not problem.fairness:
        return
    cells, slots = cars.cells, len(problem.hours)
    urgency = cells.of(vehicle.urgency for vehicle in problem.vehicles) * cells.share
    sharing = np.flatnonzero(urgency > 0)
    slot, charge = cells.slot[sharing], cars.charge[sharing]
    share = urgency[sharing] / np.bincount(slot, urgency[sharing], slots)[slot]
    total, sums = lp.columns(slots), lp.rows(slots, 0.0, 0.0)
    lp.put(sums, total, -1.0)
    lp.put(sums[slot], charge, 1.0)
    # The distances of a slot sum to 0, so their absolute sum is twice that of the positive ones. They are
    # weighed at the mean price, which makes the weight mean the same in every currency.
    price = float(np.average(np.abs(problem.buy_per_kwh), weights=problem.hours)) or 1.0
    above = lp.columns(len(slot), 2 * problem.fairness * price * problem.hours[slot])
    rows = lp.rows(len(slot), upper=0.0)
    lp.put(rows, charge, 1.0)
    lp.put(rows, total[slot], -share)
    lp.put(rows, above, -1.0)


def _peak(lp: Builder, problem: Problem, peak: Peak, imports: Indices) -> int:
    """Keep each window's mean import under the peak, and charge for the peak.

    Returns the column of the part that is already paid for. The tiers' columns follow it.
    """
    billed = peak.window >= 0
    windows, window = np.unique(peak.window[billed], return_inverse=True)
    hours = problem.hours[billed]
    level = lp.columns(1)
    rows = lp.rows(len(windows), upper=0.0)
    lp.put(rows[window], imports[billed], hours / np.bincount(window, hours)[window])
    lp.put(rows, level, -1.0)
    widths_kw, prices = np.array(((peak.paid_kw, 0.0), *peak.tiers)).T
    tiers = lp.columns(len(prices), prices * _bill_weight(problem), upper=widths_kw)
    bought = lp.rows(1, upper=0.0)
    lp.put(bought, level, 1.0)
    lp.put(bought, tiers, -1.0)
    return int(tiers[0])


def _target(lp: Builder, problem: Problem, target: Target, imports: Indices) -> None:
    for sign, price in ((1.0, target.above_per_kwh), (-1.0, target.below_per_kwh)):
        held = ~np.isnan(target.import_kw) & (price > 0)
        _excess(lp, imports[held], sign, sign * target.import_kw[held], (price * problem.hours)[held])
