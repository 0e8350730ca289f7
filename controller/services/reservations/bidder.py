"""A station's side of the bucket sort that admits approaching cars."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.mqtt.admission import MAX_OPTIONS, Call, Sums

#: A car that is here already has the priority of one that is this far away.
_NEAREST_MIN = 1e-3
#: Options are made by swapping this many cars on each side of the cut, of which at most the second number
#: have the same power.
_SWAPPED, _SWAPPED_ALIKE = 12, 5
#: With this many cars chosen, a single one hardly matters, so only a third as many are swapped.
_MANY = 50
_MAX_SETS = 256
Indices = NDArray[np.intp]


class Bidder:
    """Chooses which of the station's approaching cars to admit. The choice always fits the headroom.

    A car's priority is the inverse of its driving time, and its merit is its priority per watt.
    """

    def __init__(
        self,
        drive_min: Sequence[float],
        power_kw: Sequence[float],
        headroom_kw: float,
        committed_kw: float = 0.0,
    ) -> None:
        self._headroom_w = max(0, math.floor(round(headroom_kw * 1000, 6)))
        self._committed_w = max(0, math.ceil(committed_kw * 1000))
        priority = 1 / np.maximum(np.asarray(drive_min, float), _NEAREST_MIN)
        power_w = np.maximum(1, np.ceil(np.round(np.asarray(power_kw, float) * 1000, 6))).astype(np.int64)
        order = np.argsort(-priority / power_w, kind="stable")
        #: From here on cars are known by their rank in merit.
        self._index = order[power_w[order] <= self._headroom_w]
        self._priority, self._power_w = priority[self._index], power_w[self._index]
        self._merit = self._priority / self._power_w
        self._below_w = np.concatenate(([0], np.cumsum(self._power_w)))
        self._fitting = self._within(self._headroom_w)
        self._chosen = np.zeros(len(self._index), bool)
        self._cut = 0.0
        self._options: dict[int, Indices] = {}
        #: The admitted cars, as positions in the constructor's lists. None until the grant.
        self.admitted: list[int] | None = None

    def answer(self, call: Call) -> Sums:
        blank = Sums(run=call.run, number=call.number)
        if call.step == "open":
            return blank.model_copy(update=self._opening())
        if call.step == "split":
            sums_w = np.diff(self._below_w[self._ranks(call.edges)])
            return blank.model_copy(update={"buckets_w": tuple(sums_w.tolist())})
        if call.step == "share":
            self._share(call)
        else:
            self._chosen[self._options[call.power_w]] ^= True
            self._options = {call.power_w: np.zeros(0, np.intp)}  # a repeated call changes nothing
        if call.step == "grant":
            self.admitted = sorted(self._index[self._chosen].tolist())
            return blank
        return blank.model_copy(update={"options": self._list_options()})

    def _opening(self) -> dict[str, object]:
        exponents = None
        if len(self._merit):
            exponents = math.frexp(self._merit[self._fitting - 1])[1] - 1, math.frexp(self._merit[0])[1]
        wanted_w = int(self._below_w[self._fitting])
        return {"buckets_w": (wanted_w,), "committed_w": self._committed_w, "merit_exponents": exponents}

    def _ranks(self, edges: Sequence[float]) -> Indices:
        """How many of the cars that fit the station have at least each merit."""
        return np.searchsorted(-self._merit[: self._fitting], -np.asarray(edges), side="right")

    def _within(self, power_w: int) -> int:
        return int(np.searchsorted(self._below_w, power_w, side="right")) - 1

    def _share(self, call: Call) -> None:
        above, down_to = self._ranks(call.edges)
        taken = min(down_to, self._within(int(self._below_w[above]) + call.power_w))
        self._chosen[:] = np.arange(len(self._chosen)) < taken
        self._cut = max(call.edges[1], self._merit[taken] if taken < len(self._merit) else 0.0)

    def _swappable(self) -> Indices:
        """The cars to try swapping in or out.

        These are the ones nearest the cut, in a mix of powers, and the smallest car that is left out.
        """
        by_doubt = np.argsort(np.abs(self._priority - self._cut * self._power_w), kind="stable")
        picked, count = [], _SWAPPED // 3 if self._chosen.sum() >= _MANY else _SWAPPED
        for side in (by_doubt[self._chosen[by_doubt]], by_doubt[~self._chosen[by_doubt]]):
            by_power = np.argsort(self._power_w[side], kind="stable")
            powers_w = self._power_w[side[by_power]]
            alike_before = np.arange(len(side)) - np.searchsorted(powers_w, powers_w)
            picked.append(side[np.sort(by_power[alike_before < _SWAPPED_ALIKE])[:count]])
        return np.unique(np.concatenate([*picked, side[by_power[:1]]]))

    def _list_options(self) -> tuple[tuple[int, float], ...]:
        """For each total power near the present one, the set of cars with the most priority."""
        cars = self._swappable()
        signs = np.where(self._chosen[cars], -1, 1)
        present_w, present = int(self._power_w[self._chosen].sum()), float(self._priority[self._chosen].sum())
        totals_w, gains, swaps = np.array([present_w]), np.zeros(1), np.zeros(1, np.int64)
        # Cars are dropped before any is added, so a set over the headroom can never come back under it.
        for bit in np.argsort(signs, kind="stable").tolist():
            car, sign = cars[bit], signs[bit]
            totals_w = np.concatenate((totals_w, totals_w + sign * self._power_w[car]))
            gains = np.concatenate((gains, gains + sign * self._priority[car]))
            swaps = np.concatenate((swaps, swaps | 1 << bit))
            keep = self._frontier(totals_w, gains, present_w, _MAX_SETS)
            totals_w, gains, swaps = totals_w[keep], gains[keep], swaps[keep]
        bits = 1 << np.arange(len(cars))
        listed = {present_w: present}
        self._options = {present_w: cars[:0]}
        for one in self._frontier(totals_w, gains, present_w, MAX_OPTIONS - 1):
            listed[int(totals_w[one])] = max(0.0, present + float(gains[one]))
            self._options[int(totals_w[one])] = cars[swaps[one] & bits > 0]
        return tuple(listed.items())

    def _frontier(
        self, totals_w: NDArray[np.int64], gains: NDArray[np.float64], present_w: int, count: int
    ) -> Indices:
        """The sets of cars that no other set beats in priority with less power.

        If there are more than `count`, mostly those near the present total power are kept.
        """
        order = np.lexsort((-gains, totals_w))
        order = order[totals_w[order] <= self._headroom_w]
        best_before = np.concatenate(([-np.inf], np.maximum.accumulate(gains[order])[:-1]))
        order = order[gains[order] > best_before + 1e-12]
        if len(order) <= count:
            return order
        middle = np.searchsorted(totals_w[order], present_w)
        spread = np.linspace(-1, 1, count) ** 3 + np.linspace(-1, 1, count) * min(1, count / len(order))
        reach = np.where(spread < 0, middle, len(order) - 1 - middle) / spread[-1]
        kept: Indices = np.clip(np.round(middle + spread * reach), 0, len(order) - 1).astype(np.intp)
        return order[np.unique(kept)]
