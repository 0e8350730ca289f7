from hypothesis import given
from hypothesis import strategies as st

from controller.guard.decide import decide
from controller.guard.directive import Directive
from controller.guard.snapshot import Consumer, Draw, Snapshot
from controller.site.limits import Cause, Reason
from controller.site.wiring import Wiring
from tests.faults.sites import random_site

amperes = st.sampled_from([0, 6, 7.3, 16, 32])


@given(st.integers(0, 10_000), st.data())
def test_no_decision_breaks_a_bound_or_the_floor_or_wastes_current(seed, data):
    wiring = Wiring(random_site(seed))
    consumers = []
    for charger in wiring.site.chargers:
        held_a, most_a = data.draw(amperes), data.draw(amperes)
        consumer = Consumer(
            wiring.loads(charger, charger.grid_phases), charger.phases, held_a, Draw(0, 0, held_a)
        )
        consumer.reachable, consumer.limit_a, consumer.floor_a = True, held_a, 6
        consumer.most_a = consumer.useful_a = most_a
        consumer.planned_a, consumer.must_run = data.draw(st.floats(0, 32)), data.draw(st.booleans())
        consumer.tier = (data.draw(st.integers(0, 1)), True, data.draw(st.integers(0, 2)))
        consumers.append(consumer)
    room_a = [limit * data.draw(st.floats(0.1, 1)) for limit in wiring.limits_a]
    reasons = [Reason(Cause.SITE)] * len(room_a)
    snapshot = Snapshot(consumers, room_a, [0] * len(room_a), reasons, Directive(), 0, 0, float("inf"))

    decision = decide(snapshot, wiring, 1)
    limits, waiting = decision.limits, decision.is_settling

    def free_a(currents_a):
        free = list(room_a)
        for consumer, current_a in zip(consumers, currents_a, strict=True):
            for bound, weight in consumer.loads:
                free[bound] -= current_a * weight
        return free

    pairs = list(zip(consumers, limits, strict=True))
    settled = free_a([limit.current_a for limit in limits])
    meanwhile = free_a([max(consumer.held_a, limit.current_a) for consumer, limit in pairs])
    assert min(settled) > -1e-4
    for consumer, limit in pairs:
        assert limit.current_a == 0 or 6 <= limit.current_a <= consumer.most_a
        if limit.current_a > consumer.held_a:
            assert all(meanwhile[bound] > -1e-4 for bound, _ in consumer.loads)
        if limit.current_a < consumer.most_a and not waiting:
            next_a = 0.1 if limit.current_a else 6
            assert any(settled[bound] < next_a * weight + 1e-4 for bound, weight in consumer.loads)
