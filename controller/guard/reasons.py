"""Why each car gets its share and no more."""

from collections import defaultdict
from functools import cached_property

from controller.guard.sharing import EPSILON, Sharing
from controller.guard.snapshot import Snapshot
from controller.site.limits import Cause, Reason

_CHARGER, _CAR = Reason(Cause.CHARGER), Reason(Cause.CAR)


class Reasons:
    """Ask before anything but the cars' shares has been taken from `sharing`."""

    def __init__(self, snapshot: Snapshot, sharing: Sharing, room_a: list[float]) -> None:
        self._snapshot, self._sharing, self._room_a = snapshot, sharing, room_a

    def of(self, index: int) -> Reason:
        sharing = self._sharing
        consumer, given_a = sharing.consumers[index], sharing.given_a[index]
        if consumer.fixed:
            return consumer.fixed
        if given_a > consumer.useful_a - consumer.step_a + EPSILON:
            barred = consumer.useful_a >= consumer.most_a
            return consumer.most_reason or _CHARGER if barred else _CAR
        next_a = max(consumer.step_a, consumer.floor_a - given_a)
        for bound, weight in sharing.loads[index]:
            if sharing.free_a[bound] < next_a * weight - EPSILON:
                if bound == sharing.budget:
                    break
                if bound == sharing.peak:
                    return Reason(Cause.PEAK)
                reason = self._snapshot.reasons[bound]
                waits = given_a == 0 and reason.cause in (Cause.SITE, Cause.CIRCUIT)
                return (
                    Reason(Cause.TURN, reason.subject)
                    if waits and self._takes_turns(index, bound)
                    else reason
                )
        return self._snapshot.directive.reason

    def _takes_turns(self, index: int, bound: int) -> bool:
        """The bound cannot carry every car's minimum, and a car that is no more urgent has its turn now."""
        needed_a, running = self._minimums
        tier = self._sharing.consumers[index].tier
        return needed_a[bound] > self._room_a[bound] + EPSILON and (bound, tier) in running

    @cached_property
    def _minimums(self) -> tuple[dict[int, float], set[tuple[int, object]]]:
        """What the minimums of all cars that want current add up to, and which tiers run on each bound."""
        needed_a: dict[int, float] = defaultdict(float)
        running: set[tuple[int, object]] = set()
        for consumer, given_a in zip(self._sharing.consumers, self._sharing.given_a, strict=True):
            wants = consumer.useful_a > 0 and not consumer.fixed
            for bound, weight in consumer.loads:
                needed_a[bound] += (consumer.floor_a if wants else given_a) * weight
                if wants and given_a:
                    running.add((bound, consumer.tier))
        return needed_a, running
