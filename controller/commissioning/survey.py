"""What the steps of ordinary charging say about an installation: chargers' phases, and meters' gains.

A step that does not fit the site file has one of three causes: a charger on other phases, a meter that is
fitted wrongly, or a load in the building that changed at the same moment. Only the first two repeat.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from itertools import permutations

from controller.commissioning.steps import Step
from controller.site.file import Site
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring
from drivers.charger import Memory

Order = tuple[int, ...]
#: A smaller change on a phase says nothing.
_CLEAR_A = 4.0
#: A step fits if the meter is within this much of it, plus this share. Reactive load needs the share.
_FIT_A, _FIT_SHARE = 0.5, 0.25
#: A meter is right if it shows this share of a step. Power is exact, while currents add up as vectors.
_RIGHT_ON_PHASE, _RIGHT_IN_TOTAL = (0.7, 1.4), (0.87, 1.15)
#: Two wrong gains this close to each other have the same cause.
_AGREE_SHARE, _AGREE = 0.15, 0.05
#: A doubt that no step has settled is dropped after this long, as a busy site may never give a clean one.
_DOUBT_S = 600.0
#: A charger is doubted at most this often.
_DOUBT_AGAIN_S = 3600.0
_KEY = "survey"


class Standing(StrEnum):
    """Of a charger's `wiring`."""

    ASSUMED = auto()
    CONFIRMED = auto()
    #: It has charged a car on fewer than three phases, and no step has shown on which.
    DOUBTED = auto()
    #: It is one of several chargers, of which one is on other phases.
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


@dataclass(slots=True)
class Gain:
    """What one meter shows for 1 A on one bound."""

    #: None until a step has shown it, and exactly 1 if it is right.
    value: float | None = None
    #: The last step's, if that was wrong and no second one has agreed with it.
    odd: float | None = None
    odd_since: float = -math.inf

    def in_force(self, now: float) -> float | None:
        """One wrong step is enough if it is backwards, or low on a meter that has never been right."""
        if self.odd is None or now - self.odd_since > _DOUBT_S:
            return self.value
        is_credible = (self.value is None and self.odd < 1) or abs(self.odd + 1) < _AGREE_SHARE
        return self.odd if is_credible else self.value

    def learn(self, ratio: float, right: tuple[float, float], now: float) -> None:
        earlier = self.value if self.odd is None else self.odd
        if right[0] <= ratio <= right[1]:
            self.value, self.odd = 1.0, None
        elif earlier not in (None, 1) and abs(ratio - (earlier or 0)) <= _AGREE + _AGREE_SHARE * abs(ratio):
            self.value, self.odd = (ratio + (earlier or 0)) / 2, None
        else:
            self.odd, self.odd_since = ratio, now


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
                self.gains[name] = [Gain(value) for value in values]
        self._stored = self._findings()

    def possible_orders(self, charger: str) -> list[Order]:
        """While in doubt, that is all of them."""
        order = self.orders[charger]
        if order.standing in (Standing.DOUBTED, Standing.SUSPECTED):
            return self._all_orders(order)
        if order.standing is Standing.WRONG:
            return order.found if order.is_proven else [*order.found, order.listed]
        return [order.listed]

    def review(self, charger: str, is_unbalanced: bool, now: float) -> None:
        """`is_unbalanced`: it has been charging on fewer than three phases for longer than a step takes."""
        order = self.orders[charger]
        if order.standing is Standing.DOUBTED and now - order.doubted_since > _DOUBT_S:
            order.standing = Standing.ASSUMED
        elif (
            order.standing is Standing.ASSUMED
            and is_unbalanced
            and now - order.doubted_since > _DOUBT_AGAIN_S
        ):
            order.standing, order.doubted_since = Standing.DOUBTED, now

    def learn(self, meter: str, step: Step, has_phases: bool, now: float) -> None:
        expected_a = self._expected_a(step)
        is_clear = [abs(one) >= max(_CLEAR_A, 6 * step.noise_a) for one in expected_a]
        bounds = [TOTAL] if abs(expected_a[TOTAL]) >= max(_CLEAR_A, 20 * step.noise_a) else []
        if has_phases and not step.is_brief and all(change.terminals_a for change in step.changes):
            slack_a = _FIT_A + _FIT_SHARE * max(map(abs, expected_a[:TOTAL])) + 2 * step.noise_a
            is_misfitted = any(gain.in_force(now) not in (None, 1) for gain in self.gains[meter])
            if not is_misfitted and self._learn_orders(step, slack_a):
                expected_a = self._expected_a(step)
                is_clear = [False] * BOUNDS_PER_NODE
            elif any(
                abs(step.meter_a[one] - expected_a[one]) > slack_a
                for one in range(TOTAL)
                if not is_clear[one]
            ):
                is_clear, bounds = [False] * BOUNDS_PER_NODE, []  # something else has changed too
            bounds += [phase for phase in range(TOTAL) if is_clear[phase]]
        for bound in bounds:
            ratio, right = step.meter_a[bound] / expected_a[bound], _RIGHT_ON_PHASE
            if bound == TOTAL:
                # Changes that cancel each other leave a total that is mostly their errors.
                if abs(expected_a[TOTAL]) < 0.5 * sum(abs(change.total_a) for change in step.changes):
                    continue
                right = _RIGHT_IN_TOTAL
            # A charger that reports too little would look like a meter that reads too much.
            is_vouched_for = all(change.is_at_limit for change in step.changes)
            if is_vouched_for if ratio > right[1] else not step.is_brief:
                self.gains[meter][bound].learn(ratio, right, now)
        if any(gain.value not in (None, 1) for gain in self.gains[meter]):
            for order in self.orders.values():  # one step on a misfitted meter can look like other phases
                if order.standing in (Standing.SUSPECTED, Standing.WRONG) and not order.is_proven:
                    order.standing = Standing.ASSUMED
        if (findings := self._findings()) != self._stored:
            self._stored = findings
            self._memory.put(_KEY, findings)

    def _learn_orders(self, step: Step, slack_a: float) -> bool:
        """Returns whether a charger on other phases explains the step."""

        def fits(expected_a: list[float]) -> bool:
            return all(abs(step.meter_a[phase] - expected_a[phase]) <= slack_a for phase in range(TOTAL))

        fitting: dict[str, list[Order]] = {}
        for name in self._unbalanced(step):
            orders = self._all_orders(self.orders[name])
            fitting[name] = [order for order in orders if fits(self._expected_a(step, name, order))]
        if fits(self._expected_a(step)):
            for name, orders in fitting.items():
                order = self.orders[name]
                if len({one[0] for one in orders}) == 1 and order.listed in orders:
                    order.standing = Standing.CONFIRMED
                elif order.listed not in orders:
                    order.is_proven = True
            return False
        culprits = [name for name, orders in fitting.items() if orders]
        if len(culprits) > 1:
            culprits = [name for name in culprits if self.orders[name].standing is not Standing.CONFIRMED]
        for name in culprits:
            order, found = self.orders[name], fitting[name]
            if len(culprits) > 1:
                order.standing = Standing.SUSPECTED
            else:
                order.standing = Standing.CONFIRMED if order.listed in found else Standing.WRONG
                order.found, order.is_proven = found, False
        return bool(culprits)

    def _unbalanced(self, step: Step) -> set[str]:
        """The chargers whose change differs between the phases, so that it shows their order."""
        least_a = max(_CLEAR_A - 1, 4 * step.noise_a) if self._site.site.phases > 1 else math.inf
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
                if order.standing not in (Standing.ASSUMED, Standing.DOUBTED)
            },
            "meters": {
                name: [_fitting(self._site, name), [gain.value for gain in gains]]
                for name, gains in self.gains.items()
            },
        }


def _fitting(site: Site, meter: str) -> list[object]:
    """The site file's keys that a meter's gains depend on."""
    device = site.meters[meter]
    return [device.profile, device.invert, sorted(device.invert_phases), device.ct_ratio]
