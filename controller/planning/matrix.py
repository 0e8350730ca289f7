"""A linear program, put together from blocks of columns and rows, and solved by HiGHS."""

from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix

from controller.planning.problem import Indices
from drivers.series import Array

#: Presolve costs more than it saves on programs with fewer columns.
_PRESOLVE_COLUMNS = 200_000


class SolverError(Exception):
    """HiGHS did not reach an optimum."""


@dataclass(frozen=True)
class Lp:
    """Minimise `cost @ x` with `row_lower <= matrix @ x <= row_upper` and `col_lower <= x <= col_upper`."""

    cost: Array
    matrix: csc_matrix
    row_lower: Array
    row_upper: Array
    col_lower: Array
    col_upper: Array


def _spread(blocks: list[tuple[int, tuple[ArrayLike, ...]]], size: int) -> list[Array]:
    """One array for each field of the blocks, in which a scalar stands for its whole block."""
    arrays = [np.empty(size) for _ in blocks[0][1]]
    start = 0
    for count, fields in blocks:
        for array, values in zip(arrays, fields, strict=True):
            array[start : start + count] = values
        start += count
    return arrays


class Builder:
    def __init__(self) -> None:
        self._columns: list[tuple[int, tuple[ArrayLike, ...]]] = []
        self._rows: list[tuple[int, tuple[ArrayLike, ...]]] = []
        self._entries: list[tuple[int, tuple[ArrayLike, ...]]] = []
        self._width = self._height = self._filled = 0

    def columns(
        self, count: int, cost: ArrayLike = 0.0, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf
    ) -> Indices:
        self._columns.append((count, (cost, lower, upper)))
        self._width += count
        return np.arange(self._width - count, self._width)

    def rows(self, count: int, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Indices:
        self._rows.append((count, (lower, upper)))
        self._height += count
        return np.arange(self._height - count, self._height)

    def put(self, rows: Indices, columns: Indices, values: ArrayLike) -> None:
        """Set entries of the matrix, each once. A single row or column goes with all of the others."""
        count = len(columns) if len(rows) == 1 else len(rows)
        self._entries.append((count, (rows, columns, values)))
        self._filled += count

    def finish(self) -> Lp:
        cost, col_lower, col_upper = _spread(self._columns, self._width)
        row_lower, row_upper = _spread(self._rows, self._height)
        rows, columns, values = _spread(self._entries, self._filled)
        order = np.argsort(columns, kind="stable")
        starts = columns[order].searchsorted(np.arange(self._width + 1)).astype(np.int32)
        matrix = csc_matrix(
            (values[order], rows[order].astype(np.int32), starts), (self._height, self._width)
        )
        return Lp(cost, matrix, row_lower, row_upper, col_lower, col_upper)


class Simplex:
    """Holds one program. After a change of bounds, `solve` starts from the last optimum."""

    def __init__(self, lp: Lp) -> None:
        height, width = lp.matrix.shape
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)
        self._highs.setOptionValue("presolve", "on" if width > _PRESOLVE_COLUMNS else "off")
        status = self._highs.passModel(
            width,
            height,
            lp.matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            lp.cost,
            lp.col_lower,
            lp.col_upper,
            lp.row_lower,
            lp.row_upper,
            lp.matrix.indptr,
            lp.matrix.indices,
            lp.matrix.data,
            np.zeros(width, dtype=np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the program")

    def bound(self, columns: Indices, lower: float, upper: float) -> None:
        count = len(columns)
        self._highs.changeColsBounds(
            count, columns.astype(np.int32), np.full(count, lower), np.full(count, upper)
        )

    def solve(self) -> Array:
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            # On rare degenerate programs the dual simplex stalls just short of its tolerances.
            self._highs.clearSolver()
            self._highs.setOptionValue("solver", "ipm")
            self._highs.run()
        status = self._highs.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(status)}")
        return np.array(self._highs.getSolution().col_value)
