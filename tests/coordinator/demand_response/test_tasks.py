"""Feeder-wide tasks."""

from contextlib import AsyncExitStack

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.daemon import Coordinator
from coordinator.demand_response.split import Means, bounds_kw, split
from coordinator.settings.file import FeederFile
from coordinator.web.server import HttpServer
from drivers.clock import Clock, iso
from drivers.mqtt.coordination import Envelope
from drivers.mqtt.tasks import Order
from drivers.process import running
from stationd.station.run import open_station
from tests.controller.web.rig import EVENING, TOKEN, bearer, quick, site_file
from tests.drivers.mqtt.support import broker
from tests.support import until

END = iso(EVENING + 3600)
POWERS = st.floats(0, 500)


def test_a_goal_goes_by_the_width_of_the_envelopes_of_those_present():
    envelope = Envelope(edges=[0, 900, 1800], lower_kw=[10, 20], upper_kw=[20, 70])
    stations = {"a": Means(99, 9, *bounds_kw(envelope, 0, 1800), True), "b": Means(99, 9, 0, 10, True)}
    stations |= {"idle": Means(99, 9, 0, 0, True), "away": Means(99, 9, 0, 50, False)}
    parts = split(Order(id="t", kind="peak_shaving", end=END, goal_kw=20), stations)
    assert {name: part.goal_kw for name, part in parts.items()} == {"a": 15, "b": 5}


@given(POWERS, st.lists(st.tuples(st.floats(1, 500), POWERS, st.booleans()), min_size=1, max_size=6))
def test_the_parts_of_a_cap_add_up_and_cover_needs_first(limit_kw, found):
    stations = {str(n): Means(kw, kw, need, need + 1, there) for n, (kw, need, there) in enumerate(found)}
    parts = split(Order(id="t", kind="cap", end=END, import_limit_kw=limit_kw), stations)
    assert sum(part.import_limit_kw for part in parts.values()) == pytest.approx(limit_kw)
    if limit_kw >= sum(one.lower_kw for one in stations.values()):
        assert all(parts[name].import_limit_kw >= one.lower_kw - 1e-9 for name, one in stations.items())


async def test_parts_reach_present_and_late_stations_and_survive_a_restart(tmp_path):
    clock = Clock.accelerated(1, EVENING)
    async with broker() as mqtt, AsyncExitStack() as stack:
        stack.enter_context(quick()[0])
        settings = FeederFile(
            feeder={"network": "ieee33", "load_scale": 0.3, "data_dir": tmp_path},
            runs={"horizon_hours": 1},
            mqtt=mqtt,
            http={"listen": "127.0.0.1:0", "token": TOKEN},
            stations=[
                {"id": "a", "bus": 3, "import_limit_kw": 30},
                {"id": "b", "bus": 4, "import_limit_kw": 10},
            ],
        )

        async def join(name):
            site = site_file(
                tmp_path / name, site={"id": name}, mqtt=mqtt, coordination={"default_import_kw": 9}
            )
            return (await stack.enter_async_context(open_station(site, clock, simulate=True))).daemon.station

        def caps_kw(station):
            return [cap.import_kw for cap in station.caps["tasks"]]

        first, coordinator = await join("a"), Coordinator(settings, clock)
        http = await stack.enter_async_context(
            httpx.AsyncClient(headers=bearer(TOKEN), trust_env=False, timeout=30)
        )
        web = HttpServer(coordinator)
        async with running(coordinator.run(web), coordinator.listening):
            await until(lambda: coordinator.registry.present(coordinator.registry.stations["a"]))
            cap, url = (
                {"id": "c", "kind": "cap", "end": END, "import_limit_kw": 20},
                f"{web.url}api/tasks",
            )
            shares = (await http.post(url, json=cap)).raise_for_status().json()["stations"]
            assert [one["report"] and one["report"]["feasible"] for one in shares] == [True, None]
            assert caps_kw(first) == [15]
            setpoint = {"id": "s", "kind": "setpoint", "end": END, "import_kw": 5}
            answers = [
                await http.post(url, json=one) for one in (cap, cap | {"import_limit_kw": 1}, setpoint)
            ]
            assert [one.status_code for one in answers] == [200, 409, 422]
        coordinator = Coordinator(settings, clock)
        web = HttpServer(coordinator)
        async with running(coordinator.run(web), coordinator.listening):
            second = await join("b")
            await until(lambda: caps_kw(second) == [5])
            (await http.delete(f"{web.url}api/tasks/c")).raise_for_status()
            await until(lambda: not caps_kw(first) and not caps_kw(second))
