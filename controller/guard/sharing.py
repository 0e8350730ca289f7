"""Sharing current among cars under nested bounds, in time linear in their number."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

from controller.guard.snapshot import Consumer
from controller.site.wiring import Loads

EPSILON = 1e-6
_LEVELLING_PASSES = 3


def round_down(current_a: float, step_a: float) -> float:
    return round(math.floor(current_a / step_a + EPSILON) * step_a, 1)


class Sharing:
    """`free_a` ends with two soft limits, the peak and the plan's budget; the bounds before them are hard."""

    def __init__(self, consumers: Sequence[Consumer], free_a: list[float], strict: bool = False) -> None:
        """`strict`: no car overdraws the budget to reach its floor."""
        self.consumers, self._strict = consumers, strict
        self.free_a = free_a
        self.peak, self.budget = len(free_a) - 2, len(free_a) - 1
        self.given_a = [0.0] * len(consumers)
        self.loads: list[Loads] = [
            consumer.loads
            if consumer.ignores_cost
            else (*consumer.loads, (self.peak, consumer.phases), (self.budget, consumer.phases))
            for consumer in consumers
        ]

    def room_a(self, loads: Loads) -> float:
        # This is the guard's innermost loop, and a plain one is twice as fast as `min` over a list.
        least_a, free_a = math.inf, self.free_a
        for bound, weight in loads:
            if (room_a := free_a[bound] / weight) < least_a:
                least_a = room_a
        return least_a

    def give(self, index: int, current_a: float) -> None:
        """Set a car's share, whether or not it fits."""
        more_a = current_a - self.given_a[index]
        self.given_a[index] = current_a
        consumer = self.consumers[index]
        for bound, weight in consumer.loads:
            self.free_a[bound] -= more_a * weight
        self.free_a[self.peak] -= more_a * consumer.phases
        self.free_a[self.budget] -= more_a * consumer.phases

    def raise_to(self, index: int, wanted_a: float, loads: Loads | None = None) -> None:
        """Raise a car's share as far towards `wanted_a` as fits, never to between 0 and its floor."""
        consumer, given_a = self.consumers[index], self.given_a[index]
        if wanted_a > given_a:
            fits_a = given_a + self.room_a(self.loads[index] if loads is None else loads)
            current_a = round_down(min(wanted_a, fits_a), consumer.step_a)
            if current_a > given_a and current_a >= consumer.floor_a:
                self.give(index, current_a)

    def share(self, indices: Iterable[int]) -> None:
        """Serve running minimums, then probes, then by priority the plan and after it the rest by rank."""
        consumers = self.consumers
        order = sorted(indices, key=lambda index: (consumers[index].tier, consumers[index].turn))
        probed = [index for index in order if consumers[index].probe_a]
        order = [index for index in order if consumers[index].useful_a > 0]
        for index in order:
            if consumers[index].must_run:
                self.raise_to(index, consumers[index].floor_a, consumers[index].loads)
        if probed:
            self._probe(probed, order)
        for _, members in groupby(order, key=lambda index: consumers[index].tier[:2]):
            level = list(members)
            for index in level:
                self.raise_to(index, min(consumers[index].planned_a, consumers[index].useful_a))
            for _, equals in groupby(level, key=lambda index: consumers[index].tier):
                self._share_equally(list(equals))

    def _probe(self, probed: list[int], others: list[int]) -> None:
        """Give the probes, while the minimum of every car that is running is set aside."""
        consumers = self.consumers
        running = [
            index
            for index in others
            if consumers[index].limit_a and not (self.given_a[index] or consumers[index].probe_a)
        ]
        for index in running:
            self.give(index, consumers[index].floor_a)
        for index in probed:
            self.raise_to(index, consumers[index].probe_a, consumers[index].loads)
        for index in running:
            self.give(index, 0.0)

    def _share_equally(self, equals: list[int]) -> None:
        consumers, given_a = self.consumers, self.given_a
        for index in equals:
            # A planned car may overdraw the budget to reach its floor, or a small plan would never run.
            small = consumers[index].planned_a > EPSILON and not self._strict
            rounds_up = small and self.free_a[self.budget] > EPSILON
            loads = tuple(load for load in self.loads[index] if load[0] != self.budget) if rounds_up else None
            self.raise_to(index, consumers[index].floor_a, loads)
        hungry = [index for index in equals if consumers[index].floor_a <= given_a[index]]
        for _ in range(_LEVELLING_PASSES if len(hungry) > 1 else 0):
            hungry = [
                index
                for index in hungry
                if given_a[index] < consumers[index].useful_a
                and self.room_a(self.loads[index]) >= consumers[index].step_a - EPSILON
            ]
            self._level(hungry)
        for index in hungry:
            self.raise_to(index, consumers[index].useful_a)

    def _level(self, hungry: list[int]) -> None:
        """One pass of max-min sharing: the most constrained cars go first, and leave the rest more."""
        consumers, given_a = self.consumers, self.given_a
        waiting: dict[int, int] = defaultdict(int)
        had_a: dict[int, float] = defaultdict(float)
        for index in hungry:
            for bound, weight in self.loads[index]:
                waiting[bound] += weight
                had_a[bound] += given_a[index] * weight

        def fair_a(index: int) -> float:
            level_a = consumers[index].useful_a
            for bound, _ in self.loads[index]:
                if (share_a := (self.free_a[bound] + had_a[bound]) / waiting[bound]) < level_a:
                    level_a = share_a
            return level_a

        # Those that are above their level already keep what they have.
        for index in sorted(hungry, key=lambda index: ((level_a := fair_a(index)) > given_a[index], level_a)):
            before_a = given_a[index]
            self.raise_to(index, fair_a(index))
            for bound, weight in self.loads[index]:
                waiting[bound] -= weight
                had_a[bound] -= before_a * weight
