"""Whether a car would be better served on another number of phases."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from controller.guard.sharing import Sharing
from controller.guard.snapshot import Consumer, Phasing

#: Each look costs one more sharing, so the candidates take turns over the ticks.
_LOOKS_PER_TICK = 3
#: Three phases must have this much above their minimum, or the next small load would undo the switch.
_UP_MARGIN_A = 0.5
#: They must also bring this many times the power, to be worth the pause.
_UP_GAIN = 1.1


def better_phasings(
    sharing: Sharing, share: Callable[[Sequence[Consumer]], Sharing], tick: int
) -> list[tuple[int, bool]]:
    """Share again with one car switched, for a car that gets nothing on three phases or is now on one."""
    candidates = [
        (index, other)
        for index, consumer in enumerate(sharing.consumers)
        if (other := consumer.other_phasing)
        and (other.phases > consumer.phases or not sharing.given_a[index])
    ]
    first = tick * _LOOKS_PER_TICK % len(candidates) if candidates else 0
    looked_at = (candidates[first:] + candidates[:first])[:_LOOKS_PER_TICK]
    return [(index, _is_better(sharing, share, index, other)) for index, other in looked_at]


def _is_better(
    sharing: Sharing, share: Callable[[Sequence[Consumer]], Sharing], index: int, other: Phasing
) -> bool:
    consumers = list(sharing.consumers)
    consumer = consumers[index]
    planned_a = consumer.planned_a * consumer.phases / other.phases
    consumers[index] = replace(consumer, loads=other.loads, phases=other.phases, planned_a=planned_a)
    before_a, after_a = sharing.given_a, share(consumers).given_a
    if any(before and not after for before, after in zip(before_a, after_a, strict=True)):
        return False  # another car would be paused for it
    if other.phases < consumer.phases:
        return after_a[index] > 0
    gains = after_a[index] * other.phases > _UP_GAIN * before_a[index] * consumer.phases
    return gains and after_a[index] >= consumer.floor_a + _UP_MARGIN_A
