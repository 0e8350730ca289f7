from drivers.clock import Clock


async def test_a_clock_step_either_way_gives_one_run(monkeypatch):
    times = iter([1000, 1001, 1001, 9_000_000, 10])

    async def no_wait(*_):
        return None

    monkeypatch.setattr(Clock, "utc", lambda _: next(times))
    monkeypatch.setattr(Clock, "sleep", no_wait)
    periods = Clock().periods(900)
    assert [await anext(periods) for _ in range(3)] == [900, 9_000_000, 0]
