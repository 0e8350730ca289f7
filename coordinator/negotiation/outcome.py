"""The result of a negotiation, checked by an AC power flow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.feeder.flow import TOLERANCE_PU, Flow
from drivers.series import Array


class Residuals(NamedTuple):
    """The largest disagreement between the feeder and any station in any slot."""

    power_kw: float
    price_per_kwh: float


@dataclass(frozen=True)
class Allocation:
    """One station's result, per slot. The bands are the most that it may import and export; both >= 0."""

    import_kw: Array
    price_per_kwh: Array
    import_band_kw: Array
    export_band_kw: Array
    heard: bool  # False: it never answered, and was budgeted at its worst case
    #: For the next run's warm start.
    premium_per_kwh: Array
    rho: Array


@dataclass(frozen=True)
class Outcome:
    edges: Array
    stations: Mapping[str, Allocation]
    converged: bool
    residuals: tuple[Residuals, ...]  # one per round
    flow: Flow  # of the schedules: voltages, loadings and losses
    buy_per_kwh: Array

    @property
    def rounds(self) -> int:
        return len(self.residuals)

    @property
    def violation_pu(self) -> float:
        """The worst excess over a limit; 0 if there is none. An overload of 10% counts as 0.01."""
        worst = float(self.flow.excess_pu.max())
        return worst if worst > TOLERANCE_PU else 0.0

    @property
    def alarm(self) -> str | None:
        return describe_violation(self.flow)


def describe_violation(flow: Flow) -> str | None:
    excess, feeder = flow.excess_pu, flow.feeder
    broken = excess.max(axis=0) > TOLERANCE_PU
    if not broken.any():
        return None
    limit, slot = divmod(int(np.argmax(excess)), len(broken))
    kind, row = divmod(limit, len(feeder.buses))
    if not flow.solved[slot]:
        worst = "the voltage collapses"
    elif kind == 2:
        worst = f"line {feeder.line_name(row)} carries {flow.loading[row, slot]:.1%} of its rating"
    else:
        side = f"above {feeder.v_max_pu:g}" if kind else f"below {feeder.v_min_pu:g}"
        worst = f"bus {feeder.buses[row]} is at {flow.voltage_pu[row, slot]:.5f} pu, {side}"
    return (
        f"the feeder is outside its limits in {broken.sum()} of {len(broken)} slots; in slot {slot} {worst}"
    )
