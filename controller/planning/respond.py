"""A station's half of a coordination round. The solvers are imported only where the job runs."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from controller.planning.problem import Problem
from drivers.series import Array

if TYPE_CHECKING:
    from controller.planning.model import Solution

_NOISE_KW = 1e-3


def respond(problem: Problem, price_per_kwh: Array, target_kw: Array, rho: Array) -> Array:
    """The import that the station wants at these prices, drawn towards the target."""
    return respond_in_full(problem, price_per_kwh, target_kw, rho).import_kw


def respond_in_full(problem: Problem, price_per_kwh: Array, target_kw: Array, rho: Array) -> "Solution":
    """Solve the station's problem, with the coordinator's signal in place of its tariff.

    The import then costs `price * import + rho / 2 * (import - target)^2`.
    """
    from controller.planning.model import build
    from controller.planning.quadratic import solve_qp

    # The cost of a missing kWh is derived from the tariff. If it were derived from the coordinator's price,
    # it would rise with that price, and stop protecting the drivers.
    tariff = np.maximum(np.abs(problem.buy_per_kwh), 1e-6)
    program = build(replace(problem, buy_per_kwh=tariff, sell_per_kwh=tariff))
    imports = program.import_columns
    weight = program.cost[imports] / tariff
    cost, upper, curvature = program.cost.copy(), program.col_upper.copy(), np.zeros(len(program.cost))
    # Solving for the distance from the target keeps the answer accurate when rho is large.
    origin = np.zeros(len(cost))
    origin[imports] = np.clip(target_kw, program.col_lower[imports], upper[imports])
    cost[imports] = weight * (price_per_kwh + rho * (origin[imports] - target_kw))
    curvature[imports] = weight * rho
    moved = program.matrix @ origin
    while True:
        shifted = replace(
            program,
            cost=cost,
            row_lower=program.row_lower - moved,
            row_upper=program.row_upper - moved,
            col_lower=program.col_lower - origin,
            col_upper=upper - origin,
        )
        solution = program.read(origin + solve_qp(shifted, curvature))
        # No battery charges and discharges at once, however well a negative price would pay for it.
        both = np.minimum(solution.charge_kw, solution.discharge_kw) > _NOISE_KW
        if not both.any():
            return solution
        charging = solution.charge_kw > solution.discharge_kw
        upper[np.where(charging, program.discharge_columns, program.charge_columns)[both]] = 0
