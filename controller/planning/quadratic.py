"""A linear program with squares added to its cost, solved by Clarabel."""

import clarabel
import numpy as np
from scipy import sparse

from controller.planning.matrix import Lp, SolverError
from drivers.series import Array


def solve_qp(lp: Lp, curvature: Array) -> Array:
    """Minimise the program's cost plus `curvature @ x**2 / 2`. Raises SolverError if no optimum is found."""
    width = len(lp.cost)
    entries = lp.matrix.tocoo()
    # The bounds of the columns become rows, and every row gets one line for each side that it has.
    row = np.r_[entries.row, len(lp.row_lower) + np.arange(width)]
    column, value = np.r_[entries.col, np.arange(width)], np.r_[entries.data, np.ones(width)]
    lower, upper = np.r_[lp.row_lower, lp.col_lower], np.r_[lp.row_upper, lp.col_upper]
    equal = lower == upper
    sides = np.array([equal, np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal])
    line = np.cumsum(sides).reshape(sides.shape) - 1
    side, entry = np.nonzero(sides[:, row])
    matrix = sparse.csc_matrix(
        (np.where(side == 2, -value[entry], value[entry]), (line[side, row[entry]], column[entry])),
        shape=(int(sides.sum()), width),
    )
    limits = np.array([upper, upper, -lower])[sides]
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(sides[1:].sum()))]
    squares = sparse.csc_matrix((curvature, np.arange(width), np.arange(width + 1)))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    # Our programs always have an optimum, so a sign to the contrary can only be bad scaling.
    settings.tol_infeas_abs = settings.tol_infeas_rel = 0.0
    # Refinement doubles the time and is seldom needed, so it is the second try.
    for refine in (False, True):
        settings.iterative_refinement_enable = refine
        solution = clarabel.DefaultSolver(squares, lp.cost, matrix, limits, cones, settings).solve()
        status = str(solution.status)
        if status == "Solved" or (refine and status == "AlmostSolved"):
            return np.asarray(np.clip(solution.x, lp.col_lower, lp.col_upper))
    raise SolverError(f"Clarabel ended with: {status}")
