"""Who gets an answer, and that outside text stays text."""

import csv
import io
import json
import logging
import re

import pytest
from openpyxl import load_workbook
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from drivers.clock import iso
from tests.controller.web.rig import TOKEN, bearer, odd_charger, station
from tests.drivers.web.support import answering, routes_of, samples_of, served_app

PUBLIC = {"GET /", "GET /driver", "GET /invitation", "GET /static/{name}", "GET /healthz"}
WITH_CODE = {"GET /api/driver/connector", "POST /api/driver/claim"}
WITH_SECRET = {"GET /api/driver/session", "PATCH /api/driver/session"}


async def test_each_route_answers_only_its_own_credential(tmp_path):
    async with served_app() as served, station(tmp_path) as rig:
        app, code = await served(), await rig.code()
        await rig.plug_in()
        secret = (await rig.http.post("api/driver/claim", headers=bearer(code))).json()["secret"]
        everything = {" ".join(route) for route in routes_of(app)}
        assert {"GET /metrics", "GET /api/openapi.json", "POST /api/simulator/cars"} < everything

        assert await answering(app) == await answering(app, "wrong") == PUBLIC
        assert await answering(app, code) == PUBLIC | WITH_CODE
        assert await answering(app, secret) == PUBLIC | WITH_SECRET
        assert await answering(app, TOKEN) == {one for one in everything if " /api/driver/" not in one}


async def test_a_real_station_has_no_simulator_and_says_so(tmp_path):
    async with served_app() as served, station(tmp_path, simulate=False) as rig:
        assert not [path for _, path in routes_of(await served()) if "simulator" in path]
        status = await rig.get("api/status")
        assert not status["simulated"]
        assert [(one["state"], one["power_kw"]) for one in status["connectors"]] == [("offline", None)] * 2
        assert samples_of((await rig.http.get("metrics")).text)["stationd_simulated",] == 0


async def test_guessing_is_limited_and_other_sites_get_nothing(tmp_path):
    async with station(tmp_path, simulate=False) as rig:
        preflight = {"Origin": "http://other.example", "Access-Control-Request-Method": "POST"}
        for response in (
            await rig.http.options("api/tags", headers=preflight),
            await rig.http.get("", headers=preflight),
        ):
            assert not {"access-control-allow-origin", "set-cookie"} & response.headers.keys()
            assert "unsafe" not in response.headers["content-security-policy"]
        assert (await rig.http.get("api/status")).headers["cache-control"] == "no-store"
        assert (await rig.http.get("static/..%2Fapp.py")).status_code == 404

        codes = [(await rig.http.get("api/status", headers=bearer(n))).status_code for n in range(20)]
        assert codes[:10] == [401] * 10
        assert codes.count(429) >= 5


async def test_the_openapi_document_types_every_answer(tmp_path):
    async with served_app() as served, station(tmp_path) as rig:
        document = await rig.get("api/openapi.json")
        documented = {
            f"{method.upper()} {path}": one
            for path, own in document["paths"].items()
            for method, one in own.items()
        }
        assert {" ".join(route) for route in routes_of(await served())} - documented.keys() == PUBLIC - {
            "GET /healthz"
        }
        for name, operation in documented.items():
            assert name in PUBLIC or operation["security"]
            for answer in operation["responses"].values():
                assert answer.get("content", {}).get("application/json", {"schema": True})["schema"], name


async def test_outside_text_stays_text_in_exports_and_metrics(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "controller")
    name, tag, vendor = '=A/#+"x"\\', "=1+1;@SUM(A1)", "<b>#</b>"
    async with (
        station(tmp_path, simulate=False, chargers=[{"id": name}]) as rig,
        odd_charger(rig, name, vendor, tag),
    ):
        await rig.http.post("api/tags", json={"tag": tag, "label": "#N/A"})
        assert (await rig.get("api/chargers"))["chargers"][0]["vendor"] == vendor

        text = (await rig.http.get("api/sessions.csv")).content.decode("utf-8-sig")
        (row,) = csv.DictReader(io.StringIO(text))
        assert (row["charger"], row["tag"], row["label"]) == ("'" + name, "'" + tag, "#N/A")

        header, cells = load_workbook(
            io.BytesIO((await rig.http.get("api/sessions.xlsx")).content)
        ).active.rows
        found = {key.value: (cell.value, cell.data_type) for key, cell in zip(header, cells, strict=True)}
        assert [found[key] for key in ("charger", "tag", "label")] == [(name, "s"), (tag, "s"), ("#N/A", "s")]

        metrics = (await rig.http.get("metrics")).text
        assert samples_of(metrics)["stationd_connector_energy_kwh", name, "1"] == 0
        secret = (await rig.http.post("api/driver/claim", headers=bearer(await rig.code(name)))).json()[
            "secret"
        ]
        seen_by_driver = await rig.get("api/driver/session", headers=bearer(secret))
        for public in (
            metrics,
            json.dumps(seen_by_driver),
            json.dumps(await rig.get("api/status")),
            caplog.text,
        ):
            assert not re.search("SUM", public, re.IGNORECASE)


async def test_refused_chargers_and_orphan_stops_are_shown_apart(tmp_path):
    async with station(tmp_path, simulate=False) as rig, odd_charger(rig, "A", "Acme", "TAG") as call:
        with pytest.raises(InvalidStatus):
            await connect(f"ws://127.0.0.1:{rig.daemon.chargers.port}/stranger", proxy=None)
        await call("StopTransaction", transactionId=7, meterStop=9e6, timestamp=iso(rig.daemon.clock.utc()))

        found = await rig.get("api/chargers")
        assert [(one["id"], one["reason"]) for one in found["refused"]] == [("stranger", "not listed")]
        assert "orphan stop" in found["chargers"][0]["deviations"]
        assert [(one["transaction"], one["register_kwh"]) for one in await rig.get("api/orphan-stops")] == [
            ("7", 9000)
        ]
        assert [one["ended"] for one in await rig.get("api/sessions")] == [None]
