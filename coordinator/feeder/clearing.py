"""The feeder's half of a round: the imports that it would like, and the price of energy at each station.

A station is taken to bid along a line: `import_kw` at `value_per_kwh`, and `give` kW less for each unit that
the price is higher. Each slot then has a small QP on the exact AC equations, linearised at `import_kw`. It is
solved in its dual, over only the limits that bind, and every step is linear in the number of buses.
"""

from dataclasses import dataclass

import numpy as np

from coordinator.feeder.flow import OVERLOAD_PU, Flow
from coordinator.feeder.market import Market
from coordinator.feeder.network import Feeder, Index
from drivers.series import Array

#: No limit adds more than this many typical prices. Past that it gives way, which is the least violation.
SCARCITY = 2000.0
_TRUSTED_PU = 0.25  # a power flow further than this from nominal is no point to linearise at
_PASSES = 40


@dataclass(frozen=True)
class Cleared:
    target_kw: Array
    price_per_kwh: Array
    #: Per slot, the worst excess of the bids over a limit that has not given way.
    excess_pu: Array


def _box_qp(matrix: Array, gain: Array, cap: Array, start: Array) -> Array:
    """Minimise x'(matrix)x / 2 - gain'x over 0 <= x <= cap, by active sets from a feasible start."""
    diagonal = np.maximum(matrix.diagonal(), 1e-30)
    if len(gain) == 1:
        return np.clip(gain / diagonal, 0, cap)
    matrix = matrix + np.diag(1e-10 * diagonal + 1e-30)  # neighbouring buses give parallel limits
    x = start.copy()
    free = (x > 0) & (x < cap)
    for _ in range(10 * len(gain)):
        if free.any():
            step = np.linalg.solve(matrix[free][:, free], (gain - matrix @ x)[free])
            wall = np.where(step > 0, cap[free], 0.0)
            reach = np.divide(wall - x[free], step, out=np.full(len(step), np.inf), where=step != 0)
            first = int(reach.argmin())
            x[free] += min(reach[first], 1.0) * step
            if reach[first] < 1:
                blocked = np.flatnonzero(free)[first]
                x[blocked], free[blocked] = wall[first], False
                continue
        pull = np.where(free, 0.0, np.where(x > 0, -1, 1) * (gain - matrix @ x))
        if pull.max() <= 1e-6:
            break
        free[pull.argmax()] = True
    return x


def _settle(feeder: Feeder, steepness: Array, give: Array, wish_kw: Array) -> Array:
    """The rise in each bus's price when it draws `wish_kw - give * rise`, by elimination along the tree.

    The price rises along each line by its `steepness` for each kW that it carries.
    """
    flow_kw, give = wish_kw.copy(), give.copy()
    parents = feeder.parent.tolist()
    for row in range(len(parents) - 1, 0, -1):
        damping = 1 + give[row] * steepness[row]
        flow_kw[row] /= damping
        give[row] /= damping
        flow_kw[parents[row]] += flow_kw[row]
        give[parents[row]] += give[row]
    own, passed_on = steepness * flow_kw, 1 - steepness * give
    rise = np.zeros_like(wish_kw)
    for row in range(1, len(parents)):
        rise[row] = own[row] + passed_on[row] * rise[parents[row]]
    return rise


class Clearing:
    """The feeder near one set of imports. Its limits are the rows of `Flow.excess_pu`, in kW at the station
    that they feel most, and a last row for export at the head, which may be broken for the price spread."""

    def __init__(self, market: Market, import_kw: Array) -> None:
        self._market, self._import_kw = market, import_kw
        self._point_kw, flow = _trusted(market, import_kw)
        self._flow = flow
        feeder, buses = market.feeder, len(market.feeder.buses)
        # Where selling pays more than buying the cost is concave, so the side in force is taken as it is.
        spread = np.maximum(market.buy_per_kwh - market.sell_per_kwh, 0)
        head = np.where((spread == 0) & (flow.head_kw < 0), market.sell_per_kwh, market.buy_per_kwh)
        self._price = flow.gradient(np.zeros_like(flow.excess_pu), head, market.loss_per_kwh)
        loss_per_kwh = np.where(flow.head_kw < 0, market.sell_per_kwh, head) + market.loss_per_kwh
        self._steepness = (
            2 * np.maximum(loss_per_kwh, 0) * feeder.impedance.real[:, None] / np.abs(flow.phasor) ** 3
        )
        pu_per_kw = feeder.upstream(np.abs(feeder.impedance))[market.rows].max(initial=1e-9)
        rating_kva = np.where(np.isfinite(feeder.rating_kva), feeder.rating_kva, 1e9)
        self._kw_per_pu = np.r_[np.full(2 * buses, 1 / pu_per_kw), rating_kva / OVERLOAD_PU][:, None]
        self._excess_kw = np.vstack([flow.excess_pu * self._kw_per_pu, -flow.head_kw])
        self._cap = np.vstack([np.full((3 * buses, len(head)), SCARCITY * market.typical_per_kwh), spread])

    @property
    def price_per_kwh(self) -> Array:
        """The marginal cost of energy and losses at each station, as if the feeder imported and had room."""
        return self._price[self._market.rows]

    @property
    def steepness(self) -> Array:
        """How fast losses raise each station's price with its own import."""
        return self._market.feeder.upstream(self._steepness)[self._market.rows]

    def clear(self, value_per_kwh: Array, give: Array) -> Cleared:
        market, feeder = self._market, self._market.feeder
        wish_kw = self._import_kw - self._point_kw + give * (value_per_kwh - self.price_per_kwh)
        wish_kw, bus_give = feeder.at_buses(market.rows, wish_kw), feeder.at_buses(market.rows, give)
        rise = _settle(feeder, self._steepness, bus_give, wish_kw)
        congestion, weights = self._congestion(wish_kw - bus_give * rise, bus_give)
        price = (self._price + rise + congestion)[market.rows]
        held = weights[:-1] < self._cap[:-1]
        excess_pu = np.where(held, self._flow.excess_pu, 0).max(axis=0)
        return Cleared(self._import_kw + give * (value_per_kwh - price), price, excess_pu)

    def _congestion(self, free_kw: Array, give: Array) -> tuple[Array, Array]:
        """What limits add to each bus's price, and each limit's multiplier. The worst are added in turn."""
        congestion, weights = np.zeros_like(free_kw), np.zeros_like(self._cap)
        slots = np.arange(free_kw.shape[1])
        excess_kw = free_excess_kw = self._excess_after(slots, free_kw)
        known: dict[int, list[tuple[int, Array, Array]]] = {slot: [] for slot in slots}
        seen = self._cap == 0
        for done in range(_PASSES):
            excess_kw = np.where(seen[:, slots], 0.0, excess_kw)
            worst = np.argsort(-excess_kw, axis=0)[: max(1, done * done // 2)]
            broken = np.take_along_axis(excess_kw, worst, axis=0) > 1e-4
            limits, columns = worst[broken], slots[np.nonzero(broken)[1]]
            if not len(limits):
                break
            seen[limits, columns] = True
            slopes, prices = self._price_of(limits, columns, give)
            for limit, slot, slope, price in zip(limits, columns, slopes.T, prices.T, strict=True):
                known[slot].append((limit, slope, price))
            slots = np.unique(columns)
            for slot in slots:
                rows, slopes, prices = (np.array(part) for part in zip(*known[slot], strict=True))
                weights[rows, slot] = _box_qp(
                    (slopes * give[:, slot]) @ prices.T,
                    free_excess_kw[rows, slot],
                    self._cap[rows, slot],
                    weights[rows, slot],
                )
                congestion[:, slot] = weights[rows, slot] @ prices
            excess_kw = self._excess_after(slots, (free_kw - give * congestion)[:, slots])
        return congestion, weights

    def _excess_after(self, slots: Index, more_kw: Array) -> Array:
        excess_pu, head_kw = self._flow.slots(slots).change(more_kw)
        return self._excess_kw[:, slots] + np.vstack([excess_pu * self._kw_per_pu, -head_kw])

    def _price_of(self, limits: Index, slots: Index, give: Array) -> tuple[Array, Array]:
        """Each limit's slope, and the prices that a unit multiplier leaves once the stations have reacted."""
        chosen = np.zeros((len(self._cap), len(limits)))
        chosen[limits, np.arange(len(limits))] = 1.0
        slopes = self._flow.slots(slots).gradient(chosen[:-1] * self._kw_per_pu, -chosen[-1])
        give = give[:, slots]
        return slopes, slopes + _settle(self._market.feeder, self._steepness[:, slots], give, -give * slopes)


def _trusted(market: Market, import_kw: Array) -> tuple[Array, Flow]:
    """The imports and their power flow, scaled back in any slot where they take the feeder near collapse."""
    flow = market.flow(import_kw)
    for _ in range(12):
        wild = (np.abs(flow.voltage_pu - market.feeder.slack_pu) > _TRUSTED_PU).any(axis=0)
        if not wild.any():
            break
        import_kw = np.where(wild, import_kw / 2, import_kw)
        flow = market.flow(import_kw)
    return import_kw, flow
