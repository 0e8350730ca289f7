"""Tasks and invitations over REST, MQTT, a webhook and Modbus, with whole daemons on real sockets."""

import json

import pytest
from fastapi import FastAPI, Request
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from controller.commissioning.probe import probe
from controller.daemon import StationDaemon
from drivers.clock import Clock, iso
from drivers.mqtt import topics
from drivers.mqtt.tasks import Order
from stationd.station.run import open_station
from tests.controller.services.demand_response.rig import DC, METER, RECRUITMENT
from tests.controller.web.rig import EVENING, bearer, quick, site_file, station
from tests.drivers.mqtt.support import broker, client
from tests.drivers.openadr.vtn import serving
from tests.support import until

END = iso(EVENING + 3600)
CAP = {"id": "c1", "kind": "cap", "end": END, "import_limit_kw": 5}
DOWN, UP = topics.down("yard", "task"), topics.up("yard", "task")


def offered_a(rig):
    return rig.hardware.live.look().connectors[0].offered.current_a


async def test_rest(tmp_path):
    async with station(tmp_path) as rig:
        await rig.plug_in(energy_kwh=5)
        await until(lambda: offered_a(rig) > 16)
        beyond = {"id": "g1", "kind": "peak_shaving", "end": END, "goal_kw": 50, "baseline_kw": 20}
        answer = (await rig.http.post("api/tasks/preview", json=beyond)).json()
        assert (answer["feasible"], answer["deliverable_kw"]) == (False, 20)
        assert "20.0 of 50 kW" in answer["detail"]
        assert (await rig.get("api/tasks"))["tasks"] == []

        changes = (
            {},
            {},
            {"import_limit_kw": 6},
            {"id": "c2", "end": iso(EVENING)},
            {"id": "c3", "end": END[:19]},
        )
        answers = [await rig.http.post("api/tasks", json=CAP | change) for change in changes]
        assert [one.status_code for one in answers] == [201, 200, 409, 422, 422]
        assert (
            answers[0].json()["feasible"]
            and "already over" in answers[3].text
            and "timezone" in answers[4].text
        )
        await until(lambda: offered_a(rig) < 7.3)
        assert (await rig.http.delete("api/tasks/c1")).json()["state"] == "cancelled"
        assert (await rig.get("api/tasks/c1"))["settlement"]["measured_s"] > 0
        assert (await rig.http.get("api/tasks/none")).status_code == 404
        assert (await rig.http.post("api/tasks", json=CAP, headers=bearer("wrong"))).status_code == 401


async def test_mqtt(tmp_path):
    async with broker() as mqtt, client(mqtt, "grid", UP) as grid:

        async def ask(payload):
            grid.heard.clear()
            grid.publish(DOWN, payload if isinstance(payload, str) else json.dumps(payload))
            return json.loads((await until(lambda: grid.heard))[0].payload)

        async with client(mqtt, "witness", DOWN) as witness:
            grid.publish(DOWN, json.dumps(CAP | {"id": "stale"}), retain=True)
            await until(lambda: witness.heard)
        async with station(tmp_path, mqtt=mqtt) as rig:
            await until(lambda: rig.daemon.bus.connected)
            goal = {"id": "g1", "kind": "valley_filling", "end": END, "goal_kw": 5, "baseline_kw": -3}
            for _ in range(2):
                answer = await ask(goal)
                assert (answer["state"], answer["deliverable_kw"]) == ("running", 3)
            for bad, cause in (
                ("[", "not a JSON object"),
                (CAP | {"kind": 1}, "kind:"),
                ({"id": "x", "cancel": True}, "no such"),
            ):
                answer = await ask(bad)
                assert answer["state"] == "refused" and cause in answer["detail"]
            assert list(rig.daemon.response.task_list.tasks) == ["g1"]
            assert (await ask({"id": "g1", "cancel": True}))["state"] == "cancelled"


async def test_a_modbus_contact(tmp_path):
    registers = [SimData(0, values=0, datatype=DataType.REGISTERS)]
    server = ModbusTcpServer(SimDevice(1, registers), address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    contact = {
        "address": server.transport.sockets[0].getsockname(),
        "holding_register": 0,
        "import_limit_kw": 4.2,
    }
    try:
        site = site_file(tmp_path, demand_response={"contact": contact})
        assert [one.text for one in await probe(site, Clock())] == ["open"]
        async with station(tmp_path, demand_response={"contact": contact | {"invert": True}}) as rig:
            await rig.plug_in()
            await until(lambda: rig.daemon.response.contact.state == "closed" and offered_a(rig) == 6)
            (task,) = (await rig.get("api/tasks"))["tasks"]
            assert (task["source"], task["end"]) == ("contact", None)
            assert (await rig.http.delete(f"api/tasks/{task['id']}")).status_code == 409
    finally:
        await server.shutdown()


async def test_an_invitation_goes_out_and_its_acceptance_reserves_a_connector(tmp_path, monkeypatch):
    monkeypatch.setattr("sim_hardware.owners.nearby._NEARBY", 0)
    receiver, posted = FastAPI(), []

    @receiver.post("/hook")
    async def hook(request: Request):
        posted.append((request.headers["authorization"], await request.json()))

    async with (
        serving(receiver) as url,
        broker() as mqtt,
        client(mqtt, "app", topics.up("yard", "invitation")) as app,
    ):
        terms = RECRUITMENT | {
            "webhook": {"url": f"{url}/hook", "token": "key"},
            "public_url": "https://yard.example/",
        }
        sections = {"chargers": [{"id": "A"} | DC], "mqtt": mqtt, "demand_response": {"recruitment": terms}}
        async with station(tmp_path, **sections) as rig:
            await until(
                lambda: (
                    rig.daemon.bus.connected
                    and rig.daemon.reservations.schedule.capacity.working(rig.daemon.clock.now())
                )
            )
            await until(lambda: rig.daemon.station.fleet.chargers["A"].online)
            goal = {"kind": "valley_filling", "goal_kw": 25, "baseline_kw": 0, "subsidy_per_kwh": 2}
            (await rig.http.post("api/tasks", json={"id": "g", "end": END} | goal)).raise_for_status()
            await until(lambda: posted and app.heard)
            ((credential, invitation),) = posted
            assert (credential, invitation) == ("Bearer key", json.loads(app.heard[0].payload))
            assert invitation["url"] == f"https://yard.example/invitation#{invitation['id']}"

            async def accept(name):
                return await rig.http.post(
                    "api/driver/invitation", json={"arrival_min": 3}, headers=bearer(name)
                )

            assert (await accept("guess")).status_code == 401
            secret = bearer((await accept(invitation["id"])).raise_for_status().json()["secret"])
            assert (await accept(invitation["id"])).status_code == 409
            await until(lambda: rig.hardware.live.look().connectors[0].reservation)
            assert (await rig.get("api/driver/recruit", headers=secret))["charger"] == "A"
            assert (await rig.http.delete("api/driver/recruit", headers=secret)).json()[
                "state"
            ] == "cancelled"
            await until(lambda: not rig.hardware.live.look().connectors[0].reservation)


async def test_simulated_drivers_answer_come_and_discharge(tmp_path, monkeypatch):
    monkeypatch.setattr("sim_hardware.owners.nearby._REACH_KM", 0.2)
    site = site_file(
        tmp_path,
        site={"max_current_a": 200},
        safety={"meter_stale_s": 60},
        meter=METER,
        chargers=[{"id": "A"} | DC],
        demand_response={"recruitment": RECRUITMENT | {"energy_kwh": 0.5, "lead_min": 1}},
    )
    with quick()[0]:
        async with open_station(site, Clock.accelerated(30, EVENING), simulate=True) as running:
            service, station = running.daemon.response, running.daemon.station
            await until(lambda: station.fleet.chargers["A"].online and station.quarters.flows.load_kw)
            terms = {"goal_kw": 25, "subsidy_per_kwh": 5, "baseline_kw": station.quarters.flows.load_kw}
            service.submit(Order(id="g", kind="peak_shaving", end=END, **terms), "rest")
            recruits = service.recruiter.recruits.all.values()
            done = await until(lambda: next((one for one in recruits if one.state == "settled"), None), 100)
            assert done.payment >= 0.5 * done.subsidy_per_kwh
            assert running.hardware.live.look().sessions[0].discharged_kwh == pytest.approx(0.5, abs=0.25)


@pytest.mark.parametrize("simulated", [True, False])
def test_a_simulation_says_what_is_real(tmp_path, caplog, simulated):
    terms = RECRUITMENT | {"webhook": {"url": "http://127.0.0.1:1/"}}
    chargers = [{"id": "A", "simulated": simulated}]
    daemon = StationDaemon(
        site_file(tmp_path, chargers=chargers, demand_response={"recruitment": terms}), Clock()
    )
    daemon.station.ledger.close()
    assert ("uses the REAL webhook" in caplog.text) is simulated
