"""The feeder's half of a round: the imports that it would like, and the price of energy at each station.

Each slot is a small QP on the exact AC equations, linearised at the stations' schedules. It is solved in its
dual, over only the limits that bind, and every step takes time in proportion to the number of buses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coordinator.feeder.flow import OVERLOAD_PU, Flow
from coordinator.feeder.market import Market
from coordinator.feeder.network import Feeder, Index
from drivers.series import Array

#: No limit adds more than this many typical prices. Beyond that it is violated, by as little as possible.
SCARCITY = 1000.0
_TRUSTED_PU = 0.25  # a power flow further than this from nominal is too unreliable to linearise at
_PASSES = 20
_SEARCH_STEPS = 40


@dataclass(frozen=True)
class SlotGroups:
    """Sets of one station's slots that share a store of energy, and so resist a change of their total."""

    group: Index  # the group of each station and slot
    #: For each group, how much its value falls for each kWh more. 0: its slots are independent.
    stiffness: Array


@dataclass(frozen=True)
class Cleared:
    target_kw: Array
    price_per_kwh: Array
    #: The part of the price that is added by limits which hold. One that has given way costs a fixed rate.
    congestion_per_kwh: Array
    #: The schedules' worst excess over a limit that has not given way.
    excess_pu: float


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


class Linearised:
    """The feeder near one set of imports.

    Its limits are the rows of `Flow.excess_pu`, in kW at the station that affects them most, and a last row
    for export at the head, which may be broken for the spread between the buying and selling prices.
    """

    def __init__(self, market: Market, import_kw: Array) -> None:
        self.market, self.import_kw = market, import_kw
        self.point_kw, flow = _trusted(market, import_kw)
        self.flow = flow
        feeder, buses = market.feeder, len(market.feeder.buses)
        # Where selling pays more than buying the cost is concave, so the side in force is taken as it is.
        spread = np.maximum(market.buy_per_kwh - market.sell_per_kwh, 0)
        in_force = np.where(flow.head_kw < 0, market.sell_per_kwh, market.buy_per_kwh)
        head, excess_pu = np.where(spread > 0, market.buy_per_kwh, in_force), flow.excess_pu
        #: The marginal cost of energy and losses at each station, as if the feeder imported and had room.
        self.price_per_kwh = flow.gradient(np.zeros_like(excess_pu), head, market.loss_per_kwh)[market.rows]
        loss_per_kwh = np.maximum(in_force + market.loss_per_kwh, 0)
        self.line_steepness = 2 * loss_per_kwh * feeder.impedance.real[:, None] / np.abs(flow.phasor) ** 3
        pu_per_kw = feeder.upstream(np.abs(feeder.impedance))[market.rows].max(initial=1e-9)
        rating_kva = np.where(np.isfinite(feeder.rating_kva), feeder.rating_kva, 1e9)
        self._kw_per_pu = np.r_[np.full(2 * buses, 1 / pu_per_kw), rating_kva / OVERLOAD_PU][:, None]
        self.excess_kw = np.vstack([excess_pu * self._kw_per_pu, -flow.head_kw])
        self.cap = np.vstack([np.full((3 * buses, len(head)), SCARCITY * market.typical_per_kwh), spread])

    @property
    def steepness(self) -> Array:
        """How fast losses raise each station's price with its own import."""
        return self.market.feeder.upstream(self.line_steepness)[self.market.rows]

    def excess_after(self, slots: Index, more_kw: Array) -> Array:
        excess_pu, head_kw = self.flow.slots(slots).change(more_kw)
        return self.excess_kw[:, slots] + np.vstack([excess_pu * self._kw_per_pu, -head_kw])

    def slopes(self, limits: Index, slots: Index) -> Array:
        """A column for each limit and slot: its excess per kW drawn at each bus."""
        chosen = np.zeros((len(self.cap), len(limits)))
        chosen[limits, np.arange(len(limits))] = 1.0
        return self.flow.slots(slots).gradient(chosen[:-1] * self._kw_per_pu, -chosen[-1])

    def clear(self, value_per_kwh: Array, give: Array, groups: SlotGroups | None = None) -> Cleared:
        """Each station bids its import at `value_per_kwh`, and `give` kW less for each unit more of price."""
        auction = _Auction(self, give)
        auction.bid(value_per_kwh)
        auction.meet_limits()
        if groups is not None and groups.stiffness.any():
            _balance_groups(auction, value_per_kwh, groups)
        return auction.result()


class _Auction:
    """Clears bids of fixed slopes against the limits found to bind. Each such limit has a column."""

    def __init__(self, model: Linearised, give: Array) -> None:
        self.model, self.give = model, give
        market = model.market
        self._bus_give = market.feeder.at_buses(market.rows, give)
        self._limit = self._slot = np.empty(0, dtype=np.intp)
        #: `_prices` is what a unit multiplier leaves of the slopes once the stations have reacted to it.
        self._slopes = self._prices = np.empty((len(self._bus_give), 0))
        self._multiplier = self._reaction = np.empty(0)
        self._crowded: list[tuple[Index, Array]] = []  # the columns of each slot that has several

    def bid(self, value_per_kwh: Array) -> float:
        """Clear at these values, and return the surplus of stations and feeder together, up to a constant."""
        model, market, slot = self.model, self.model.market, self._slot
        self._value, offset_kw = value_per_kwh, model.import_kw - model.point_kw
        gain = value_per_kwh - model.price_per_kwh
        wish_kw = offset_kw + self.give * gain
        bus_wish_kw = market.feeder.at_buses(market.rows, wish_kw)
        rise = _settle(market.feeder, model.line_steepness, self._bus_give, bus_wish_kw)
        self._free_kw = bus_wish_kw - self._bus_give * rise
        excess_kw = model.excess_kw[self._limit, slot] + (self._slopes * self._free_kw[:, slot]).sum(axis=0)

        cap, before = model.cap[self._limit, slot], self._multiplier
        self._multiplier = np.clip(excess_kw / self._reaction, 0, cap)
        relief_kw = self._reaction * self._multiplier
        for columns, matrix in self._crowded:
            self._multiplier[columns] = _box_qp(matrix, excess_kw[columns], cap[columns], before[columns])
            relief_kw[columns] = matrix @ self._multiplier[columns]
        self._congestion = self._per_slot(self._prices)
        self._price = model.price_per_kwh + (rise + self._congestion)[market.rows]
        surplus = (self.give * gain * gain - wish_kw * rise[market.rows]).sum(axis=0) / 2
        lost = self._multiplier * (excess_kw - relief_kw / 2)
        return float(surplus @ market.hours - lost @ market.hours[slot])

    @property
    def more_kw(self) -> Array:
        return self.give * (self._value - self._price)

    def meet_limits(self) -> bool:
        """Add the limits that the cleared imports break, the worst first. Returns whether there were any."""
        model, slots, known = self.model, np.arange(self.give.shape[1]), len(self._limit)
        for done in range(_PASSES):
            seen = model.cap == 0
            seen[self._limit, self._slot] = True
            more_kw = self._free_kw - self._bus_give * self._congestion
            excess_kw = np.where(seen[:, slots], 0.0, model.excess_after(slots, more_kw[:, slots]))
            worst = np.argsort(-excess_kw, axis=0)[:done] if done > 1 else excess_kw.argmax(axis=0)[None]
            broken = np.take_along_axis(excess_kw, worst, axis=0) > 1e-3
            if not broken.any():
                break
            self._add(worst[broken], slots[np.nonzero(broken)[1]])
            self.bid(self._value)
            slots = slots[broken.any(axis=0)]
        return len(self._limit) > known

    def result(self) -> Cleared:
        model, excess_pu = self.model, self.model.flow.excess_pu
        holding = self._multiplier < model.cap[self._limit, self._slot]
        excess_pu[:, self._slot[~holding & (self._limit < len(excess_pu))]] = 0
        congestion = self._per_slot(self._slopes * holding)[model.market.rows]
        return Cleared(model.import_kw + self.more_kw, self._price, congestion, float(excess_pu.max()))

    def _per_slot(self, columns: Array) -> Array:
        total = np.zeros_like(self._bus_give)
        np.add.at(total.T, self._slot, (columns * self._multiplier).T)
        return total

    def _add(self, limits: Index, slots: Index) -> None:
        model, give = self.model, self._bus_give[:, slots]
        slopes = model.slopes(limits, slots)
        prices = slopes + _settle(model.market.feeder, model.line_steepness[:, slots], give, -give * slopes)
        self._limit, self._slot = np.r_[self._limit, limits], np.r_[self._slot, slots]
        self._slopes, self._prices = np.c_[self._slopes, slopes], np.c_[self._prices, prices]
        self._multiplier = np.r_[self._multiplier, np.zeros(len(limits))]
        self._reaction = np.r_[self._reaction, np.maximum((slopes * give * prices).sum(axis=0), 1e-30)]
        self._crowded = []
        for slot in np.flatnonzero(np.bincount(self._slot) > 1):
            columns = np.flatnonzero(self._slot == slot)
            matrix = (self._slopes[:, columns].T * self._bus_give[:, slot]) @ self._prices[:, columns]
            self._crowded.append((columns, matrix))


def _balance_groups(auction: _Auction, value_per_kwh: Array, groups: SlotGroups) -> None:
    """Lower each group's value until it matches the energy that it takes, by a convex search."""
    hours = auction.model.market.hours

    def total(values: Array) -> Array:
        return np.bincount(groups.group.ravel(), (values * hours).ravel(), len(groups.stiffness)).astype(
            float
        )

    tied = groups.stiffness > 0
    softness = 1 / np.where(tied, groups.stiffness, np.inf)
    scale = tied / np.sqrt(total(auction.give) + softness + 1e-30)

    def surplus(scaled: Array) -> tuple[float, Array]:
        fall = scale * scaled
        gained = auction.bid(value_per_kwh - fall[groups.group])
        return gained + float(softness @ fall**2) / 2, scale * (softness * fall - total(auction.more_kw))

    scaled = np.zeros(len(scale))
    for _ in range(4):
        scaled = _minimise(surplus, scaled, 0.01 * scale)
        if not auction.meet_limits():
            break


def _minimise(function: Callable[[Array], tuple[float, Array]], x: Array, tolerance: Array) -> Array:
    """Limited-memory BFGS, for a convex function of curvature up to 1. Its last call is at the result."""
    value, slope = function(x)
    history: list[tuple[Array, Array]] = []
    for _ in range(_SEARCH_STEPS):
        if (np.abs(slope) <= tolerance).all():
            break
        step, weights = -slope, []
        for moved, bent in reversed(history):
            weights.append(moved @ step / (moved @ bent))
            step = step - weights[-1] * bent
        for moved, bent in history:
            step = step + (weights.pop() - bent @ step / (moved @ bent)) * moved
        for _ in range(8):
            new_value, new_slope = function(x + step)
            if new_value <= value + 1e-4 * slope @ step or new_slope @ step <= 0:
                break
            step = step * np.clip(slope @ step / ((slope - new_slope) @ step), 0.05, 0.7)
        else:
            function(x)
            break
        if (new_slope - slope) @ step > 0:
            history.append((step, new_slope - slope))
        x, value, slope = x + step, new_value, new_slope
    return x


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
