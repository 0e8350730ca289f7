"""What the steps of ordinary charging say about an installation: chargers' phases, and meters' gains.

A step that does not fit the site file has one of three causes: a charger on other phases, a meter that is
fitted wrongly, or a load in the building that changed at the same moment. Only the first two repeat.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from itertools import permutations
from statistics import fmean

from controller.commissioning.steps import Step
from controller.site.file import Site
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring
from drivers.charger import Memory

Order = tuple[int, ...]
#: A smaller change on a phase says nothing.
_CLEAR_A = 4.0
#: A meter that misses a step by less than this may have seen a small load switch.
_MISS_A = 2.5
#: A step fits if the meter is within this much of it, plus this share. Reactive load needs the share.
_FIT_A, _FIT_SHARE = 0.5, 0.25
_BEST_FACTOR = 3.0
#: A meter is right if it shows this share of a step. Power is exact, while currents add up as vectors.
_RIGHT_ON_PHASE, _RIGHT_IN_TOTAL = (0.7, 1.4), (0.87, 1.15)
#: Two wrong gains this close to each other have the same cause.
_AGREE_SHARE, _AGREE = 0.15, 0.05
#: A doubt that no step has settled is dropped after this long, as a busy site may never give a clean one.
_DOUBT_S = 600.0
#: Doubt in a meter changes the cars' limits, and that is the next step. It outlasts a paused car's rest.
_METER_DOUBT_S = 120.0
#: A charger is doubted at most this often.
_DOUBT_AGAIN_S = 3600.0
_KEY = "survey"


class Standing(StrEnum):
    """Of a charger's `wiring`."""

    ASSUMED = auto()
    CONFIRMED = auto()
    #: It has charged a car on fewer than three phases, and no step has shown on which. It is budgeted on
    #: all phases of the circuits that have no meter.
    UNCONFIRMED = auto()
    #: It is unconfirmed, and a meter shows an overload that cuts have not ended.
    DOUBTED = auto()
    #: A step has shown it, or one of several chargers, on other phases.
    SUSPECTED = auto()
    WRONG = auto()


@dataclass(slots=True)
class PhaseOrder:
    listed: Order
    standing: Standing = Standing.ASSUMED
    #: The orders that fit the steps, if the listed one does not.
    found: list[Order] = field(default_factory=list)
    doubted_since: float = -math.inf
    #: A second step has agreed with `found`, so the listed phases need no longer be budgeted too.
    is_proven: bool = False

    @property
    def likeliest(self) -> Order:
        return self.found[0] if self.standing is Standing.WRONG else self.listed

    def agree_with(self, orders: list[Order]) -> None:
        """A step fits these orders, and the likeliest is among them."""
        if self.standing is Standing.WRONG:
            self.found = [one for one in self.found if one in orders]
            self.is_proven |= self.listed not in orders
        elif len({one[0] for one in orders}) == 1:
            self.standing = Standing.CONFIRMED

    def change_to(self, orders: list[Order]) -> None:
        """A step fits these orders, and not the likeliest."""
        agreed = [one for one in orders if one in self.found] if self.standing is Standing.WRONG else []
        self.standing = Standing.CONFIRMED if self.listed in orders and not agreed else Standing.WRONG
        self.found, self.is_proven = agreed or orders, False


@dataclass(slots=True)
class Gain:
    """What one meter shows for 1 A on one bound."""

    #: None until a step has shown it, and exactly 1 if it is right.
    value: float | None = None
    #: The latest steps that were wrong and agree with each other, and when, if one of them was clear.
    odd: list[float] = field(default_factory=list)
    odd_since: float = -math.inf
    is_urgent: bool = False

    @property
    def is_wrong(self) -> bool:
        return self.value not in (None, 1)

    @property
    def seems_backwards(self) -> bool:
        """Its only evidence is a step that it showed upside down. That doubt stays until another step."""
        return self.value is None and bool(self.odd) and abs(self.odd[-1] + 1) < _AGREE_SHARE

    def in_force(self, now: float) -> float | None:
        """One step is enough for doubt, if the meter has never been right."""
        is_fresh = self.value is None and self.is_urgent and now - self.odd_since <= _METER_DOUBT_S
        if self.seems_backwards or (is_fresh and self.odd):
            return self.odd[-1]
        return self.value

    def learn(self, ratio: float, right: tuple[float, float], is_clear: bool, now: float) -> None:
        """A miss that is not clear raises no doubt by itself, but counts if others agree with it."""
        if right[0] <= ratio <= right[1]:
            self.value, self.odd = 1.0, []
            return
        agrees = self.odd and abs(ratio - self.odd[-1]) <= _AGREE + _AGREE_SHARE * abs(ratio)
        self.odd = [*self.odd[-2:], ratio] if agrees else [ratio]
        has_clear = is_clear or (agrees and self.odd_since > -math.inf)
        self.odd_since = now if has_clear else -math.inf
        if len(self.odd) >= (2 if has_clear and self.value != 1 else 3):
            self.value = fmean(self.odd)


class Survey:
    """Findings outlive a restart, for as long as the site file says the same about the device."""

    def __init__(self, wiring: Wiring, memory: Memory) -> None:
        self._wiring, self._site, self._memory = wiring, wiring.site, memory
        self.orders = {one.id: PhaseOrder(one.grid_phases) for one in self._site.chargers}
        self.gains = {name: [Gain() for _ in range(BOUNDS_PER_NODE)] for name in self._site.meters}
        stored = memory.get(_KEY, {})
        for name, (listed, standing, found, is_proven) in stored.get("chargers", {}).items():
            if name in self.orders and self.orders[name].listed == tuple(listed):
                self.orders[name] = PhaseOrder(
                    tuple(listed), Standing(standing), [tuple(one) for one in found], is_proven=is_proven
                )
        for name, (fitting, values) in stored.get("meters", {}).items():
            if name in self.gains and fitting == _fitting(self._site, name):
                self.gains[name] = [Gain(value, odd) for value, odd in values]
        self._stored = self._findings()

    def possible_orders(self, charger: str) -> list[Order]:
        """While in doubt, that is all of them."""
        order = self.orders[charger]
        if order.standing in (Standing.DOUBTED, Standing.SUSPECTED):
            return self._all_orders(order)
        if order.standing is Standing.WRONG:
            return order.found if order.is_proven else [*order.found, order.listed]
        return [order.listed]

    def review(self, charger: str, is_unbalanced: bool, is_overloaded: bool, now: float) -> None:
        """`is_unbalanced`: it has been charging on fewer than three phases for longer than a step takes."""
        order = self.orders[charger]
        if order.standing not in (Standing.ASSUMED, Standing.UNCONFIRMED, Standing.DOUBTED):
            return
        if is_unbalanced and is_overloaded:
            order.standing, order.doubted_since = Standing.DOUBTED, now
        elif is_unbalanced and now - order.doubted_since > _DOUBT_AGAIN_S:
            order.standing, order.doubted_since = Standing.UNCONFIRMED, now
        elif now - order.doubted_since > _DOUBT_S:
            order.standing = Standing.ASSUMED

    def learn(self, meter: str, step: Step, has_phases: bool, now: float) -> None:
        gains, bounds = self.gains[meter], [TOTAL]
        if has_phases and not step.is_brief and all(change.terminals_a for change in step.changes):
            expected_a = self._expected_a(step)
            slack_a = _FIT_A + _FIT_SHARE * max(map(abs, expected_a[:TOTAL])) + step.noise_a
            is_misfitted = any(gain.in_force(now) not in (None, 1) for gain in gains)
            still = [phase for phase in range(TOTAL) if abs(expected_a[phase]) < _CLEAR_A]
            if not is_misfitted and self._learn_orders(step, slack_a):
                bounds = []
            elif all(abs(step.meter_a[phase] - expected_a[phase]) <= slack_a for phase in still):
                bounds = [*range(TOTAL), *([TOTAL] if _moves_alike(step, expected_a) else [])]
            else:
                bounds = []  # something else has changed too
        for bound in bounds:
            self._learn_gain(gains[bound], bound, step, now)
        if any(gain.is_wrong for gain in gains):
            for order in self.orders.values():  # one step on a misfitted meter can look like other phases
                if order.standing in (Standing.SUSPECTED, Standing.WRONG) and not order.is_proven:
                    order.standing = Standing.ASSUMED
        if (findings := self._findings()) != self._stored:
            self._stored = findings
            self._memory.put(_KEY, findings)

    def _learn_gain(self, gain: Gain, bound: int, step: Step, now: float) -> None:
        expected_a, shown_a = self._expected_a(step)[bound], step.meter_a[bound]
        # Changes that cancel each other leave a total that is mostly their errors.
        moved_a = sum(abs(change.total_a) for change in step.changes) if bound == TOTAL else 0.0
        if abs(expected_a) < max(_CLEAR_A, moved_a / 2):
            return
        ratio, right = shown_a / expected_a, _RIGHT_IN_TOTAL if bound == TOTAL else _RIGHT_ON_PHASE
        noise_a = step.noise_a * (3 if bound == TOTAL else 1)
        if right[0] <= ratio <= right[1]:
            is_evidence = not step.is_brief and abs(expected_a) > 3 * noise_a
        else:
            # A charger that reports too little would look like a meter that reads too much.
            is_vouched_for = all(change.is_at_limit for change in step.changes)
            is_evidence = is_vouched_for if ratio > 1 else not step.is_brief
            is_evidence &= not step.is_long and abs(shown_a - expected_a) > _FIT_A + 2 * noise_a
            # An inverter's readings are out of step with the meter's, which matters if it has moved much.
            is_evidence &= ratio < 0 or abs(step.sources_a) < _FIT_SHARE * abs(self._expected_a(step)[TOTAL])
        if is_evidence:
            gain.learn(ratio, right, abs(shown_a - expected_a) > _MISS_A + 2 * noise_a, now)
            # A meter that reads high is no danger, so doubt is worth its cost only where cars were paused.
            gain.is_urgent = ratio < 1 or step.is_brief

    def _learn_orders(self, step: Step, slack_a: float) -> bool:
        """Returns whether a charger on other phases explains the step."""

        def miss_a(charger: str | None = None, order: Order = ()) -> float:
            expected_a = self._expected_a(step, charger, order)
            return max(abs(step.meter_a[phase] - expected_a[phase]) for phase in range(TOTAL))

        misses_a = {
            name: {order: miss_a(name, order) for order in self._all_orders(self.orders[name])}
            for name in self._unbalanced(step)
        }
        # An order that fits far worse than the best one is ruled out, even if it is within the slack.
        best_a = min([miss_a(), *(one for by_order in misses_a.values() for one in by_order.values())])
        slack_a = min(slack_a, _FIT_A + step.noise_a + _BEST_FACTOR * best_a)
        fitting = {
            name: [order for order, one in by_order.items() if one <= slack_a]
            for name, by_order in misses_a.items()
        }
        if miss_a() <= slack_a:
            for name, orders in fitting.items():
                self.orders[name].agree_with(orders)
            return False
        culprits = [name for name, orders in fitting.items() if orders]
        if len(culprits) > 1:
            culprits = [name for name in culprits if self.orders[name].standing is not Standing.CONFIRMED]
        for name in culprits:
            # One step does not outweigh an earlier one that confirmed the charger.
            if len(culprits) > 1 or self.orders[name].standing is Standing.CONFIRMED:
                self.orders[name].standing = Standing.SUSPECTED
            else:
                self.orders[name].change_to(fitting[name])
        return bool(culprits)

    def _unbalanced(self, step: Step) -> set[str]:
        """The chargers whose change differs between the phases, so that it shows their order."""
        least_a = max(_CLEAR_A - 1, 2 * step.noise_a) if self._site.site.phases > 1 else math.inf
        return {
            change.charger
            for change in step.changes
            if change.terminals_a and max(change.terminals_a) - min(change.terminals_a) >= least_a
        }

    @staticmethod
    def _all_orders(order: PhaseOrder) -> list[Order]:
        """Those that keep the listed sense of rotation come first, as installers rotate phases."""

        def sense(phases: Order) -> int:
            return (phases[1] - phases[0]) % 3 if len(phases) > 1 else 0

        return sorted(
            permutations(range(3), len(order.listed)), key=lambda one: sense(one) != sense(order.listed)
        )

    def _expected_a(self, step: Step, charger: str | None = None, order: Order = ()) -> list[float]:
        """What a right meter would show, if `charger` were wired in this order."""
        expected_a = self._wiring.spread_a(step.sources_a)
        for change in step.changes:
            expected_a[TOTAL] += change.total_a
            phases = order if change.charger == charger else self.orders[change.charger].likeliest
            for phase, current_a in zip(phases, change.terminals_a or (), strict=False):
                expected_a[phase] += current_a
        return expected_a

    def _findings(self) -> dict[str, dict[str, object]]:
        return {
            "chargers": {
                name: [order.listed, order.standing.value, order.found, order.is_proven]
                for name, order in self.orders.items()
                if order.standing not in (Standing.ASSUMED, Standing.UNCONFIRMED, Standing.DOUBTED)
            },
            "meters": {
                name: [
                    _fitting(self._site, name),
                    [[gain.value, gain.odd if gain.seems_backwards else []] for gain in gains],
                ]
                for name, gains in self.gains.items()
            },
        }


def _moves_alike(step: Step, expected_a: list[float]) -> bool:
    """Whether all phases show the same share of the step. If not, the total is no measure of the meter."""
    phases = list(zip(step.meter_a[:TOTAL], expected_a[:TOTAL], strict=True))
    shown_a, largest_a = max(phases, key=lambda pair: abs(pair[1]))
    share, slack_a = (
        shown_a / largest_a if largest_a else 0.0,
        _FIT_A + step.noise_a + _AGREE * abs(largest_a),
    )
    return all(abs(one - share * other) <= slack_a for one, other in phases)


def _fitting(site: Site, meter: str) -> list[object]:
    """The site file's keys that a meter's gains depend on."""
    device = site.meters[meter]
    return [device.profile, device.invert, sorted(device.invert_phases), device.ct_ratio]
