"""The OpenADR link against a server over real sockets."""

import contextlib
import logging

import httpx
import pytest

from controller.services.demand_response.openadr import OpenAdrLink
from controller.services.demand_response.tasks import TaskList
from controller.station.core import Station
from drivers.openadr.client import MAX_REPLY_BYTES, Client, ServerError
from tests.controller.services.demand_response.live import SETPOINT_KW, hold_a_setpoint
from tests.controller.web.rig import quick
from tests.coordinator.rig import MIDNIGHT, SteppedClock
from tests.drivers.openadr.vtn import SECRET, event, vtn
from tests.faults.rig import site_of

LIMIT = "IMPORT_CAPACITY_LIMIT"


class Ven:
    def __init__(self, server, http, path, **settings):
        self.site = site_of(
            demand_response={"openadr": server.settings | settings}, tariff={"price_per_kwh": 0.3}
        )
        self.clock, self.path, self.client = (
            SteppedClock(),
            path,
            Client(self.site.demand_response.openadr, http),
        )
        self.boot()

    def boot(self):
        self.station = Station(self.site, self.clock.now(), self.path)
        self.station.tick(self.clock.now())
        self.task_list = TaskList(self.station, self.clock.now())
        self.link = OpenAdrLink(
            self.station, self.task_list, self.site.demand_response.openadr, self.clock, lambda: None
        )

    async def poll(self, after_s=None):
        self.clock.set(self.clock.utc() if after_s is None else MIDNIGHT + after_s)
        self.task_list.step(self.clock.now())
        await self.link.poll(self.client)
        return sorted(cap.import_kw for cap in self.station.caps["tasks"])


@contextlib.asynccontextmanager
async def ven(version="3.1", path=None, **settings):
    async with vtn(version) as server, httpx.AsyncClient(trust_env=False) as http:
        yield server, Ven(server, http, path, **settings)


@pytest.mark.parametrize("version", ["3.0", "3.1"])
async def test_pages_targets_lapsed_tokens_and_reports(version):
    async with ven(version, targets=["north"]) as (server, own):
        north = ["north"] if version == "3.1" else [{"type": "GROUP", "values": ["north"]}]
        server.page = 30
        server.events = [event(f"e{n}", MIDNIGHT + 60 * n, "PT1M", [{LIMIT: n}]) for n in range(70)]
        server.events[0] |= {"targets": north, "reportDescriptors": [{"payloadType": "DEMAND"}]}
        assert await own.poll() == list(range(70))
        server.token = "another"
        assert await own.poll(65) == list(range(1, 70))
        await own.poll(70)
        assert (server.logins, [one["eventID"] for one in server.reports]) == (2, ["e0"])


async def test_events_are_changed_deleted_opted_out_of_and_kept_through_restarts_and_faults(tmp_path):
    async with ven(path=tmp_path / "ledger", simple_limits_kw=[30, 20, 10]) as (server, own):
        server.events = [
            event("a", "0001-01-01", "P9999Y", [{"SIMPLE": 2}]),
            event("b", MIDNIGHT, "PT9H", [{LIMIT: 5}]),
        ]
        assert await own.poll() == [5, 20]
        names = set(own.task_list.tasks)
        own.station.ledger.commit()
        own.boot()
        assert len(own.station.caps["tasks"]) == 2
        assert (await own.poll(100), set(own.task_list.tasks)) == ([5, 20], names)

        server.events[0]["intervals"][0]["payloads"][0]["values"] = [3]
        server.events[1]["intervals"][0]["payloads"][0]["values"] = ["broken"]
        assert await own.poll(200) == [5, 10]
        assert "'b'" in dict(own.station.alarms)["openadr:events"]
        deleted = server.events.pop(0)
        assert await own.poll(300) == [5]
        server.events = [deleted]
        assert await own.poll(400) == [10]
        own.task_list.change(own.clock.now(), cancel=own.task_list.open(own.clock.utc()))
        assert await own.poll(500) == []
        assert "openadr:events" not in own.station.alarms


async def test_prices_and_relative_setpoints():
    async with ven() as (server, own):
        prices = event("p", MIDNIGHT, "PT2H", [{"PRICE": [0.1, -0.2]}])
        server.events = [prices, event("r", MIDNIGHT, "P9999Y", [{"DISPATCH_SETPOINT_RELATIVE": 4}])]
        await own.poll()
        assert [own.station.price_per_kwh(MIDNIGHT + hour * 3600) for hour in range(3)] == [0.1, -0.2, 0.3]
        assert [(task.kind, task.change_kw) for task in own.task_list.tasks.values()] == [
            ("valley_filling", 4)
        ] * 2
        server.events = []
        await own.poll(60)
        assert own.station.price_per_kwh(MIDNIGHT + 3600) == 0.3
        assert own.station.goals["tasks"] == ()


@pytest.mark.parametrize(
    "reply",
    [
        (b"[" * 100_000, 200),
        (b"{}", 200),
        (b"<html>", 200),
        (b"", 503),
        (b"", 302),
        (b" " * (MAX_REPLY_BYTES + 1), 200),
    ],
    ids=["nested", "no list", "no JSON", "down", "redirect", "huge"],
)
async def test_a_bad_reply_changes_nothing(reply):
    async with ven() as (server, own):
        server.events = [event("a", MIDNIGHT, intervals=[{LIMIT: 5}])]
        await own.poll()
        server.reply = reply
        with pytest.raises(ServerError, match="/events"):
            await own.poll()
        assert len(own.station.caps["tasks"]) == 1


async def test_a_list_without_end_is_refused():
    async with ven() as (server, own):
        server.events = [{"id": number} for number in range(2100)]
        with pytest.raises(ServerError, match="more than 2000"):
            await own.poll()


async def test_secrets_go_to_no_plain_address_and_into_no_message(caplog):
    caplog.set_level(logging.DEBUG)
    async with ven(client_id="stranger") as (server, own):
        with pytest.raises(ServerError) as refused:
            await own.poll()
        assert str(refused.value) == "login: HTTP status 400"
        server.token_url = "ftp://127.0.0.1/token"
        with pytest.raises(ServerError, match="no https tokenURL"):
            await own.poll()
    assert SECRET not in caplog.text + repr(own.site)


async def test_an_event_makes_battery_and_car_hold_a_goal_and_the_settlement_is_the_simulators(tmp_path):
    with quick()[0]:
        held = await hold_a_setpoint(tmp_path, speed=15, minutes=2)
    outcome, (interval,) = held.task["settlement"], held.report["resources"][0]["intervals"]
    assert held.car_kwh > 0.3 and held.battery_kwh > 0.05
    assert held.minutes_kw[-1] == pytest.approx(SETPOINT_KW, abs=0.03 * held.task["goal_kw"])
    assert outcome["import_kwh"] == pytest.approx(held.import_kwh, rel=0.1)
    assert interval["payloads"][0]["values"] == [pytest.approx(held.import_kwh, rel=0.1)]
