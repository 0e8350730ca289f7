"""A radial network, ordered so that sums along the tree take linear time."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.files.feeder import read_feeder
from drivers.files.feeder_format import Line, Load, Network, refuse_loops
from drivers.series import Array

Complex = NDArray[np.complex128]
Index = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Feeder:
    """Arrays have one row per bus, in depth-first order from the slack bus.

    A line is known by the bus that it feeds. Voltages are per unit and powers in kVA, so a current is in kVA
    at nominal voltage and an impedance in pu per kVA.
    """

    buses: tuple[int, ...]  # the file's numbers
    parent: Index
    end: Index  # bus `i` feeds the buses `i <= j < end[i]`
    impedance: Complex
    rating_kva: Array  # infinite where there is none
    load_kva: Complex
    shunt_kva: Complex
    base_kv: float
    slack_pu: float
    v_min_pu: float
    v_max_pu: float

    def rows(self, buses: Iterable[int]) -> Index:
        """The row of each numbered bus. Raises KeyError for one that the feeder lacks."""
        row = {bus: index for index, bus in enumerate(self.buses)}
        return np.array([row[bus] for bus in buses], dtype=np.intp)

    def line_name(self, row: int) -> str:
        return f"{self.buses[self.parent[row]]}-{self.buses[row]}"

    def at_buses(self, rows: Index, values: Array) -> Array:
        """Add up the stations' rows of `values` at their buses."""
        total = np.zeros((len(self.buses), values.shape[1]))
        np.add.at(total, rows, values)
        return total

    def downstream(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each bus, the sum over it and all that it feeds."""
        running = np.cumsum(values, axis=0)
        return running[self.end - 1] - running + values  # type: ignore[no-any-return]

    def upstream(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each bus, the sum along its path from the slack bus."""
        order, closed = self._closing
        left = np.zeros((len(values) + 1, *values.shape[1:]), dtype=values.dtype)
        np.cumsum(values[order], axis=0, out=left[1:])
        return np.cumsum(values, axis=0) - left[closed]  # type: ignore[no-any-return]

    def drop(self, current: Complex) -> Complex:
        """The voltage drop to each bus when the buses draw these currents."""
        return self.upstream(self.impedance[:, None] * self.downstream(current))

    @cached_property
    def _closing(self) -> tuple[Index, Index]:
        """The order in which a depth-first walk leaves the buses, and how many it has left before each."""
        order = np.argsort(self.end, kind="stable")
        return order, np.searchsorted(self.end[order], np.arange(len(order)), side="right")


def _walk(network: Network) -> list[tuple[int, int, Line | None]]:
    """(bus, its parent's row, the line between them), depth first."""
    touching: defaultdict[int, list[Line]] = defaultdict(list)
    for line in network.lines:
        touching[line.from_bus].append(line)
        touching[line.to_bus].append(line)
    if network.slack_bus not in touching:
        raise ValueError(f"the slack bus {network.slack_bus} is disconnected: no line touches it")
    walked: list[tuple[int, int, Line | None]] = []
    waiting: list[tuple[int, int, Line | None]] = [(network.slack_bus, 0, None)]
    while waiting:
        walked.append(waiting.pop())
        bus, _, feeding = walked[-1]
        for line in reversed(touching[bus]):
            if line is not feeding:
                waiting.append((line.from_bus + line.to_bus - bus, len(walked) - 1, line))
    named = {*touching, *(load.bus for load in (*network.loads, *network.shunts))}
    if cut_off := sorted(named - {bus for bus, _, _ in walked}):
        others = f" (and {len(cut_off) - 1} more)" if len(cut_off) > 1 else ""
        raise ValueError(f"bus {cut_off[0]}{others} is disconnected from the slack bus {network.slack_bus}")
    return walked


def build_feeder(network: Network, source: object = "feeder") -> Feeder:
    """Raises InputError, naming `source`, unless the network is one tree."""
    try:
        refuse_loops((line.from_bus, line.to_bus) for line in network.lines)
        buses, parents, lines = zip(*_walk(network), strict=True)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    row = {bus: index for index, bus in enumerate(buses)}
    end = np.arange(1, len(buses) + 1)
    for index in range(len(buses) - 1, 0, -1):
        end[parents[index]] = max(end[parents[index]], end[index])

    def per_bus(loads: Iterable[Load]) -> Complex:
        total = np.zeros(len(buses), dtype=np.complex128)
        for load in loads:
            total[row[load.bus]] += complex(load.p_kw, load.q_kvar)
        return total

    ohm = np.array([0, *(complex(line.r_ohm, line.x_ohm) for line in lines[1:])])
    rating_a = np.array([math.inf, *(line.max_current_a or math.inf for line in lines[1:])])
    return Feeder(
        buses=buses,
        parent=np.array(parents, dtype=np.intp),
        end=end,
        impedance=ohm / (1000 * network.base_kv**2),
        rating_kva=rating_a * math.sqrt(3) * network.base_kv,
        load_kva=per_bus(network.loads),
        shunt_kva=per_bus(network.shunts),
        base_kv=network.base_kv,
        slack_pu=network.slack_pu,
        v_min_pu=network.v_min_pu,
        v_max_pu=network.v_max_pu,
    )


def load_feeder(path: Path) -> Feeder:
    """Read a MATPOWER case, a pandapower JSON file or the project's own format."""
    return build_feeder(read_feeder(path)[0], path)
