from controller.services.coordination.bidder import Bidder
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus
from drivers.mqtt.coordination import Bid, Offer
from drivers.worker import WorkerError
from tests.drivers.mqtt.support import broker, client, running
from tests.support import until


class Echo:
    """A solver that wants the target, and fails at a negative one."""

    def __init__(self):
        self.framed = self.solved = 0

    async def frame(self, edges):
        self.framed += 1
        return "a problem"

    async def run(self, job, problem, price_per_kwh, target_kw, rho, deadline_s):
        self.solved += 1
        if target_kw[0] < 0:
            raise WorkerError("no progress")
        return target_kw


def offer(number, target_kw, run="a"):
    return Offer(run=run, round=number, edges=[0, 900], price_per_kwh=[0], target_kw=[target_kw], rho=[1])


async def test_each_round_is_solved_once_and_a_failure_repeats_the_last_bid():
    async with broker() as mqtt, client(mqtt, "coordinator", topics.up("A", "bid")) as coordinator:
        topic, bus, solver = topics.down("A", "offer"), Bus(mqtt, "A"), Echo()

        async def answer(*offers):
            count = len(coordinator.heard)
            for one in offers:
                coordinator.publish(topic, one)
            await until(lambda: len(coordinator.heard) > count)
            bid = Bid.model_validate_json(coordinator.heard[count].payload)
            return bid.round, *bid.import_kw

        coordinator.publish(topic, offer(0, 99, run="long ago"), retain=True)
        async with client(mqtt, "witness", topic) as witness:
            await until(lambda: witness.heard)
        async with running(bus, Bidder("A", bus, solver, solver.frame)):
            await until(lambda: bus.connected)
            assert await answer(offer(1, 5)) == (1, 5)
            assert await answer(offer(0, 7), offer(1, 5)) == (1, 5)
            assert await answer(offer(2, -1)) == (2, 5)
    assert (solver.framed, solver.solved) == (1, 2)
