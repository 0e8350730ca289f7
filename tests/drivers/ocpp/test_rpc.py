from hypothesis import given
from hypothesis import strategies as st

from drivers.ocpp.frames import Result
from drivers.ocpp.rpc import MAX_QUEUED, CallQueue, NoReply, Priority, Request


def submit(queue, action, priority, key=None):
    replies = []
    queue.submit(Request(action, {}, priority, key, replies.append))
    return replies


def sent(queue, now):
    return [call.action for call in queue.poll(now)]


def test_one_call_at_a_time_by_priority():
    queue = CallQueue("c", 10)
    for priority in (Priority.READING, Priority.COMMAND, Priority.LIMIT):
        submit(queue, priority.name, priority)
    assert [sent(queue, now) for now in (0, 9.9, 10, 20)] == [["LIMIT"], [], ["COMMAND"], ["READING"]]
    assert (sent(queue, 30), queue.timeouts) == ([], 2)


def test_a_limit_waits_only_briefly_for_set_up_whose_reply_still_counts():
    queue = CallQueue("c", 10)
    replies = submit(queue, "setup", Priority.SETUP)
    (call,) = queue.poll(0)
    submit(queue, "limit", Priority.LIMIT)
    assert (sent(queue, 0.1), queue.deadline(), sent(queue, 0.5)) == ([], 0.5, ["limit"])
    queue.settle(call.id, Result(call.id, {}))
    assert replies == [Result(call.id, {})]


def test_a_lease_that_supersedes_an_urgent_one_is_urgent():
    held = {"lease"}
    queue = CallQueue("c", 10, held)
    submit(queue, "command", Priority.COMMAND)
    replies = submit(queue, "old", Priority.URGENT, "lease")
    submit(queue, "new", Priority.LIMIT, "lease")
    assert (sent(queue, 0), replies) == (["command"], [NoReply.UNSENT])
    held.clear()
    assert sent(queue, 0) == ["new"]


def test_a_full_queue_sheds_the_least_important():
    queue = CallQueue("c", 10)
    replies = [submit(queue, "command", Priority.COMMAND) for _ in range(MAX_QUEUED)]
    assert (submit(queue, "limit", Priority.LIMIT), replies[-1]) == ([], [NoReply.UNSENT])


@given(
    st.lists(
        st.tuples(
            st.sampled_from(Priority), st.sampled_from([None, "a", "b"]), st.floats(0, 6), st.booleans()
        )
    )
)
def test_order_per_key_no_wait_for_urgent_calls_and_one_ending_each(script):
    queue, now, wire, endings = CallQueue("c", 10), 0.0, [], []
    for number, (priority, key, pause_s, answer) in enumerate(script):
        endings.append(submit(queue, str(number), priority, key))
        wire += queue.poll(now)
        if priority is Priority.URGENT:
            assert str(number) in [call.action for call in wire]
        if answer and wire:
            queue.settle(wire[-1].id, Result(wire[-1].id, {}))
        now += pause_s
    queue.abandon()
    numbers = [int(call.action) for call in wire]
    for key in "ab":
        of_key = [number for number in numbers if script[number][1] == key]
        assert of_key == sorted(of_key)
    for number, replies in enumerate(endings):
        assert len(replies) == 1
        assert (replies[0] is NoReply.UNSENT) == (number not in numbers)
