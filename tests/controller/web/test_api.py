"""The operator's and the driver's API, checked by what the simulated hardware then does."""

import csv
import io
from urllib.parse import quote

import pytest

from controller.guard.snapshot import Limit
from controller.ledger.session import Session
from controller.site.limits import Cap, Cause, Reason
from controller.web.explain import why_limited
from controller.web.phones import CLAIM_WINDOW_S
from controller.web.views import ConnectorView, Flows
from drivers.web.measures import measures_of
from tests.controller.web.rig import EVENING, TARIFF, bearer, station
from tests.drivers.web.support import samples_of
from tests.support import until

MORNING = {"energy_kwh": 11, "departure": "2026-06-11T06:00"}


async def test_a_slow_car_says_why_and_obeys_the_operator(tmp_path):
    async with station(tmp_path, tariff=TARIFF) as rig:
        session = await rig.plug_in()
        path = f"api/sessions/{session.id}"
        assert (await rig.http.patch(path, json=MORNING)).status_code == 204
        assert session.departure == EVENING + 13 * 3600

        view = await rig.shown("A", lambda view: view["session"]["promise"] and "20:00" in view["why"])
        assert (view["cause"], view["held_back"], view["limit_a"]) == ("price", True, 0)
        assert "starts at about 20:00, when power costs 75% less" in view["why"]
        assert view["session"]["promise"]["cost"] == pytest.approx(11 * 0.1, abs=0.1)
        planned = (await rig.get("api/plan"))["plan"]
        assert set(planned["price_per_kwh"]) == {0.4, 0.1}

        await rig.http.patch(path, json={"charge_now": True})
        assert (await rig.get("api/status"))["connectors"][0]["session"]["charge_now"]
        await rig.shown("A", lambda view: view["state"] == "charging" and not view["held_back"])
        assert session.stated_kwh == 11

        await rig.http.patch(path, json={"paused": True})
        assert (await rig.shown("A", lambda view: view["state"] == "paused"))["cause"] == "paused"

        await rig.http.patch(path, json={"paused": False, "energy_kwh": 500})
        view = await rig.shown("A", lambda view: view["session"]["promise"])
        assert "not enough time" in view["session"]["promise"]["shortfall"]


async def test_an_agreed_schedule_is_blamed_on_the_grid_only_near_its_band(tmp_path):
    async with station(tmp_path, tariff=TARIFF) as rig:
        session, site = await rig.plug_in(), rig.daemon.station
        await rig.http.patch(f"api/sessions/{session.id}", json=MORNING)
        await rig.shown("A", lambda view: "20:00" in view["why"] and view["power_kw"] == 0)
        connector = site.connectors[session.outlet]
        connector.limit = Limit(0, Reason(Cause.FEEDER))
        for band_kw, label in ((40, "Cheaper later"), (0, "Local grid")):
            site.set_caps("feeder", [Cap(0, 2 * EVENING, Reason(Cause.FEEDER), band_kw)])
            assert why_limited(site, connector, session, rig.daemon.clock.utc()).label == label


async def test_stop_start_and_unlock_reach_a_charger_with_an_awkward_name(tmp_path):
    name = "Bay 1/#2"
    allow_list = {"free_vend": False, "tags": ["FLEET"]}
    async with station(tmp_path, chargers=[{"id": name}], ocpp=allow_list) as rig:
        first, path = await rig.plug_in(name), f"api/connectors/{quote(name, safe='')}/1"
        assert (await rig.http.post(f"{path}/start")).status_code == 409
        assert (await rig.http.post(f"api/sessions/{first.id}/stop")).status_code == 204
        await until(lambda: first.ended)

        assert (await rig.http.post(f"{path}/start")).status_code == 204
        second = await until(lambda: rig.daemon.station.connectors[name, 1].session)
        assert second.authorized
        assert (await rig.http.patch(f"api/sessions/{first.id}", json={"paused": True})).status_code == 404

        assert (await rig.http.post(f"{path}/unlock")).status_code == 204
        await until(lambda: second.ended)
        assert (await rig.http.post("api/connectors/nobody/1/unlock")).status_code == 404


async def test_bad_wishes_change_nothing(tmp_path):
    async with station(tmp_path) as rig:
        session = await rig.plug_in()
        for body in (
            '{"energy_kwh": -1}',
            '{"energy_kwh": NaN}',
            '{"energy_kwh": true}',
            '{"energy": 5}',
            '{"energy_kwh": 5, "paused": null}',
            '{"energy_kwh": 5, "departure": "2026-06-10T16:00"}',
            '{"energy_kwh": 5, "departure": "0001-01-01T00:00"}',
            '{"energy_kwh": 5, "departure": "9999-12-31T23:59Z"}',
            '{"energy_kwh": 5, "departure": "2026-06-11T06:00", "discharge_floor": 0.5}',
            "[" * 100_000,
            " " * 300_000,
        ):
            response = await rig.http.patch(
                f"api/sessions/{session.id}", content=body, headers={"Content-Type": "application/json"}
            )
            assert 400 <= response.status_code < 500, body[:80]
        assert (session.stated_kwh, session.departure, session.paused) == (None, None, False)


async def test_metrics_agree_with_the_status_and_leave_out_the_unknown(tmp_path):
    sections = {
        "meter": {"worst_case_load_kw": 20},
        "safety": {"meter_stale_s": 2.5},
        "circuits": [{"id": "garage", "max_current_a": 8}],
        "chargers": [{"id": "A", "circuit": "garage", "phases": 1, "wiring": ["L2"]}],
    }
    async with station(tmp_path, **sections) as rig:
        await rig.plug_in()
        await rig.http.patch("api/simulator", json={"extra_load_kw": 5})
        view = await rig.shown("A", lambda view: view["cause"] == "circuit" and view["power_kw"] > 1.7)
        assert "garage" in view["why"]
        found = samples_of((await rig.http.get("metrics")).text)
        assert found["stationd_simulated",] == found["stationd_sessions",] == 1
        assert found["stationd_connector_cause", "circuit", "A", "1"] == 1
        assert found["stationd_connector_limit_a", "A", "1"] == 8
        by_phase = [found["stationd_circuit_current_a", "garage", "circuit", f"L{n}"] for n in (1, 2, 3)]
        assert by_phase == pytest.approx([0, 8, 0], abs=0.7)
        names = {key[0] for key in found}
        assert {f"stationd_connector_{one.name}" for one in measures_of(ConnectorView)} - names == {
            "stationd_connector_why"
        }
        assert {one.name for one in measures_of(Flows)} <= (await rig.get("api/status"))["flows"].keys()

        await rig.http.patch("api/simulator", json={"meter_alive": False})

        async def meter_is_lost():
            status = await rig.get("api/status")
            return status["alarms"] and status["flows"]["import_kw"] is None

        await until(meter_is_lost)
        found = samples_of((await rig.http.get("metrics")).text)
        assert ("stationd_import_kw",) not in found
        assert found["stationd_device_healthy", "meter"] == 0


async def test_history_is_paged_filtered_and_exported_whole(tmp_path):
    async with station(tmp_path, simulate=False) as rig:
        for number in range(1, 1301):
            started = EVENING - 3600 * (1301 - number)
            session = Session(number, "A", 1, str(number), started, started, ended=started + 60, energy_kwh=2)
            rig.daemon.station.ledger.save(session)
        await rig.daemon.writer.flush()

        first = await rig.get("api/sessions")
        rest = await rig.get("api/sessions", params={"before": first[-1]["id"]})
        assert [one["id"] for one in first + rest] == list(range(1300, 0, -1))
        assert first[0]["started"] == "2026-06-10T16:00:00+02:00"
        day = await rig.get("api/sessions", params={"since": "2026-06-01", "until": "2026-06-02"})
        assert [one["started"][:10] for one in day] == ["2026-06-01"] * 24
        rows = list(csv.DictReader(io.StringIO((await rig.http.get("api/sessions.csv")).text)))
        assert sum(float(row["energy_kwh"]) for row in rows) == 2600
        assert (await rig.get("api/month"))["sessions"] == 9 * 24 + 17


async def test_tags_are_managed_and_kept(tmp_path):
    allow_list = {"free_vend": False, "tags": ["FLEET"]}
    async with station(tmp_path, simulate=False, ocpp=allow_list) as rig:
        assert not rig.daemon.authorize("A", "04AB")
        for tag in ("04ab", "gone"):
            await rig.http.post("api/tags", json={"tag": tag, "label": "Van"})
        await rig.http.post("api/tags/remove", json={"tag": "GONE"})
        assert (await rig.http.post("api/tags/remove", json={"tag": "fleet"})).status_code == 409
        assert (await rig.http.post("api/tags", json={"tag": " "})).status_code == 422
        code = await rig.code()
    async with station(tmp_path, simulate=False, ocpp=allow_list) as rig:
        assert rig.daemon.authorize("A", "04AB")
        assert await rig.get("api/tags") == {
            "free_vend": False,
            "in_site_file": 1,
            "tags": [{"tag": "04ab", "label": "Van"}],
        }
        assert await rig.code() == code, "printed codes must outlast a restart"


async def test_a_session_is_claimed_once_and_its_secret_ends_with_it(tmp_path):
    async with station(tmp_path) as rig:
        code = await rig.code("A")

        async def claim():
            return (await rig.http.post("api/driver/claim", headers=bearer(code))).json().get("secret")

        async def wish(secret, **wishes):
            return (
                await rig.http.patch("api/driver/session", json=wishes, headers=bearer(secret))
            ).status_code

        neighbour = await rig.plug_in("B")
        assert await claim() is None
        first = await rig.plug_in("A")
        secret = await claim()
        assert await claim() is None
        assert await wish(secret, **MORNING) == 204
        assert (first.stated_kwh, neighbour.stated_kwh) == (11, None)
        assert await wish(secret, charge_now=True) == 422
        assert secret not in first.claim

        await rig.http.delete("api/simulator/cars/A/1")
        await until(lambda: first.ended)
        second = await rig.plug_in("A")
        assert await wish(secret, energy_kwh=1) == 401
        second.started -= CLAIM_WINDOW_S + 1
        assert await claim() is None

        await rig.http.delete(f"api/sessions/{second.id}/claim")
        secret = await claim()
        assert 429 in [await wish(secret, energy_kwh=5) for _ in range(20)]
        assert second.stated_kwh == 5

        await rig.http.post("api/codes/renew")
        assert (await rig.http.get("api/driver/connector", headers=bearer(code))).status_code == 401
