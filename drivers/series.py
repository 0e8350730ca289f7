"""A quantity that is constant over intervals: prices, power, forecasts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Series:
    """`values[i]` holds from `edges[i]` to `edges[i + 1]`, in UTC seconds. NaN marks a gap."""

    edges: Array
    values: Array

    def at(self, utc: float) -> float | None:
        index = int(np.searchsorted(self.edges, utc, side="right")) - 1
        if not 0 <= index < len(self.values) or np.isnan(self.values[index]):
            return None
        return float(self.values[index])

    def means(self, edges: Array) -> Array:
        """The mean over the known part of each interval between `edges`; NaN where none is known."""
        known_s = np.diff(self.edges) * ~np.isnan(self.values)

        def integrate(amounts: Array) -> Array:
            totals: Array = np.interp(edges, self.edges, np.concatenate([[0.0], np.cumsum(amounts)]))
            return totals[1:] - totals[:-1]

        covered_s = integrate(known_s)
        total = integrate(known_s * np.nan_to_num(self.values))
        return np.where(covered_s > 1e-6, total / np.maximum(covered_s, 1e-6), np.nan)
