import asyncio
import time

import pytest
from pydantic import BaseModel

from drivers.web import shared
from drivers.web.shared import SharedView, politely


class Count(BaseModel):
    builds: int


def counting(**options):
    began = []

    async def build():
        began.append(time.monotonic())
        await asyncio.sleep(0)
        return Count(builds=len(began))

    return SharedView(build, **options), began


async def test_many_readers_share_one_build():
    view, _ = counting(lasts_s=600)
    assert await asyncio.gather(*(view.get() for _ in range(20))) == [Count(builds=1)] * 20


async def test_a_change_is_seen_by_the_next_reader_but_never_hurries_a_build(monkeypatch):
    monkeypatch.setattr(shared, "_LEAST_GAP_S", 0.2)
    view, began = counting(lasts_s=600)
    start = time.monotonic()
    await view.get()
    view.outdate()
    assert (await view.get()).builds == 2
    assert began[1] - start >= 0.19


async def test_a_failed_build_is_not_kept(monkeypatch):
    monkeypatch.setattr(shared, "_LEAST_GAP_S", 0)
    outcomes = [Count(builds=2), None]

    async def build():
        return outcomes.pop() or 1 / 0

    view = SharedView(build, lasts_s=600)
    with pytest.raises(ZeroDivisionError):
        await view.get()
    assert (await view.get()).builds == 2


async def test_long_work_lets_others_run():
    turn = asyncio.get_running_loop().create_future()
    asyncio.get_running_loop().call_soon(turn.set_result, None)
    assert [turn.done() async for _ in politely(range(100_000))][-1]
