"""A charger's calls on their way up."""

import asyncio
import logging
import sqlite3
import ssl
from contextlib import closing

import pytest

from tests.controller.services.backoffice.rig import BILLING, POWER, authorize, leased
from tests.drivers.ocpp.rig import SILENT, basic, stamp
from tests.drivers.ocpp.test_access import pki  # noqa: F401
from tests.support import until

SIGNED = 'OCMF|{"FV":"1.0","RD":[{"RV":1.10,"RU":"kWh"}]}|{"SD":"30é45"}'
START = {"connectorId": 1, "idTag": "TAG1", "meterStart": 500, "timestamp": "2026-03-01T10:00:00.120+01:00"}


async def test_billing_data_passes_unchanged_under_the_back_offices_id(rig):
    peer = await rig.linked()
    local = (await peer.call("StartTransaction", START))["transactionId"]
    values = [{"timestamp": stamp(peer.now()), "sampledValue": [{"value": SIGNED, "format": "SignedData"}]}]
    reading = {"connectorId": 1, "meterValue": values}
    stop = {"meterStop": 900, "timestamp": stamp(peer.now()), "transactionData": values}
    await peer.call("MeterValues", reading | {"transactionId": local})
    await peer.call("StopTransaction", stop | {"transactionId": local})
    theirs = {"transactionId": 7001}
    assert await rig.backoffice.has(3, *BILLING) == [START, reading | theirs, stop | theirs]
    rig.backoffice.peers[0].check_frames()


async def test_a_transaction_from_before_the_relay_keeps_its_id(rig):
    peer = await rig.linked()
    assert (await rig.backoffice.call("RemoteStopTransaction", {"transactionId": 55}))["status"] == "Accepted"
    await peer.stop("55")
    assert (await rig.backoffice.has(1, "StopTransaction"))[0]["transactionId"] == 55
    assert peer.payloads("RemoteStopTransaction") == [{"transactionId": 55}]


@pytest.mark.parametrize(("tag", "free_vend", "current_a"), [("GOOD", False, 20), ("BAD", True, 0)])
async def test_the_back_office_decides_who_charges(rig, version, tag, free_vend, current_a):
    peer = await rig.linked(version, ocpp={"free_vend": free_vend})
    await peer.start(tag=tag)
    await leased(peer, current_a)
    assert rig.session.authorized is bool(current_a)
    assert await authorize(peer, tag) == ("Accepted" if current_a else "Blocked")
    assert max(one.periods[0][1] for one in peer.profiles if "transactionId" in one.fields) == current_a


async def test_a_tag_may_follow_the_start_and_anothers_tag_changes_nothing(rig):
    peer = await rig.linked("2.0.1")
    await peer.event("Started", "t", "EVConnected", evse={"id": 1})
    for tag in ("GOOD", "BAD"):
        reply = await peer.event("Updated", "t", "Charging", idToken={"idToken": tag, "type": "ISO14443"})
        assert (reply["idTokenInfo"]["status"] == "Accepted", rig.session.authorized) == (tag == "GOOD", True)


@pytest.mark.parametrize(
    ("policy", "let_in"), [("known", {"GOOD", "LISTED"}), ("all", {"GOOD", "LISTED", "NEW"}), ("none", set())]
)
async def test_the_offline_policy_outlives_a_restart(rig, policy, let_in, monkeypatch):
    monkeypatch.setattr("controller.services.backoffice.relay.JUST_NOW_S", -1e6)
    peer = await rig.linked("1.6", {"offline": policy}, {"tags": ["LISTED", "BAD"]})
    assert [await authorize(peer, tag) for tag in ("GOOD", "BAD")] == ["Accepted", "Blocked"]
    await rig.backoffice.down()
    await rig.restart()
    peer = await rig.charger()
    assert {
        tag for tag in ("GOOD", "BAD", "LISTED", "NEW") if await authorize(peer, tag) == "Accepted"
    } == let_in


async def test_a_late_refusal_takes_the_current_away(rig, version):
    await rig.start({"offline": "all"})
    peer = await rig.charger(version)
    await peer.start(tag="BAD")
    await leased(peer, 20)
    await rig.backoffice.up()
    await leased(peer, 0)


async def test_a_silent_back_office_holds_up_neither_readings_nor_limits(rig):
    peer = await rig.linked()
    name = await peer.start()
    await leased(peer, 20)
    rig.backoffice.answers["Authorize"] = SILENT
    waiting = asyncio.create_task(authorize(peer, "OTHER"))
    await rig.backoffice.has(1, "Authorize")
    await peer.meter(POWER, name)
    rig.session.paused = True
    await leased(peer, 0)
    assert (rig.daemon.station.connectors["CP", 1].metering.sample.power_kw, waiting.done()) == (7.2, False)
    await rig.backoffice.down()
    assert await waiting == "Invalid"


async def test_the_wait_for_a_silent_back_office_is_bounded(rig, version):
    peer = await rig.linked(version, {"wait_s": 0.1, "offline": "all"})
    rig.backoffice.answers |= dict.fromkeys(("Authorize", *BILLING), SILENT)
    assert await authorize(peer, "TAG1") == "Accepted"
    await peer.start()
    await leased(peer, 20)


async def test_messages_wait_on_disk_and_go_in_order_and_once(rig):
    await rig.start({"offline": "all"})
    peer = await rig.charger()
    name = str((await peer.call("StartTransaction", START))["transactionId"])
    with closing(sqlite3.connect(rig.folder / "backoffice.sqlite")) as file:
        assert file.execute("SELECT action FROM messages").fetchall() == [("StartTransaction",)]
    await rig.restart()
    peer = await rig.charger(boot=False)
    peer.now = lambda: 1_772_359_300
    await peer.call("StartTransaction", START)
    await peer.status("Charging")
    for _ in range(2):
        await peer.meter(POWER, name)
        await peer.stop(name)
    await peer.status("Available")
    await until(lambda: (rig.view().link, rig.view().queued) == ("down", 3))
    assert "backoffice" in rig.alarms
    await rig.backoffice.up()
    (status,) = await rig.backoffice.has(1, "StatusNotification")
    assert status["status"] == "Available"
    actions = ["BootNotification", "StartTransaction", "MeterValues", "StopTransaction", "StatusNotification"]
    assert [frame[2] for frame in rig.backoffice.calls()] == actions
    await peer.stop(name)
    await peer.call("Heartbeat", {})
    await rig.backoffice.has(1, "Heartbeat")
    assert [one.get("transactionId") for one in rig.backoffice.payloads(*BILLING)] == [None, 7001, 7001]
    await until(lambda: "backoffice" not in rig.alarms)


async def test_the_queue_drains_without_its_charger_and_then_hangs_up(rig, version):
    await rig.start()
    peer = await rig.charger(version)
    await peer.stop(await peer.start())
    await rig.restart()
    await rig.backoffice.up()
    await rig.backoffice.has(2, *BILLING)
    await rig.backoffice.peers[0].reader
    await until(lambda: rig.view().link == "idle")


async def test_a_refused_start_is_set_aside_with_its_transaction_and_can_be_sent_again(rig):
    peer = await rig.linked(backoffice={"offline": "all"})
    usual = rig.backoffice.answers["StartTransaction"]
    rig.backoffice.answers["StartTransaction"] = lambda call: (
        "InternalError" if call["idTag"] == "ODD" else usual(call)
    )
    for tag in ("ODD", "TAG1"):
        await peer.stop(await peer.start(tag=tag))
    assert [one["transactionId"] for one in await rig.backoffice.has(1, "StopTransaction")] == [7001]
    await until(lambda: (rig.view().refused, rig.view().queued) == (2, 0))
    assert rig.alarms["backoffice-refused"].endswith(": 2")
    rig.backoffice.answers["StartTransaction"] = usual
    await rig.daemon.backoffice.retry()
    assert [one["transactionId"] for one in await rig.backoffice.has(2, "StopTransaction")] == [7001, 7002]
    await until(lambda: "backoffice-refused" not in rig.alarms)


async def test_a_back_office_that_fails_on_everything_is_down_and_nothing_is_set_aside(rig):
    peer = await rig.linked(backoffice={"offline": "all"})
    usual = dict(rig.backoffice.answers)
    rig.backoffice.answers |= dict.fromkeys(usual, "InternalError")
    await peer.stop(await peer.start())
    await rig.backoffice.has(7, "Heartbeat")
    rig.backoffice.answers |= usual
    await rig.backoffice.has(1, "StopTransaction")
    assert rig.view().refused == 0


async def test_nothing_goes_up_before_the_boot_is_accepted(rig):
    statuses = iter(("Pending", "Accepted"))
    rig.backoffice.answers["BootNotification"] = lambda _: {"status": next(statuses), "interval": 1}
    peer = await rig.linked(backoffice={"offline": "all"})
    await peer.start()
    await rig.backoffice.has(1, "Heartbeat")
    assert [frame[2] for frame in rig.backoffice.calls()][:3] == ["BootNotification"] * 2 + [
        "StartTransaction"
    ]


async def test_other_questions_get_the_back_offices_answer(rig):
    rig.backoffice.answers["DataTransfer"] = {"status": "Accepted", "data": "price"}
    rig.backoffice.answers["GetCertificateStatus"] = {"status": "Failed"}
    peer = await rig.linked("2.0.1")
    assert await peer.call("DataTransfer", {"vendorId": "acme"}) == {"status": "Accepted", "data": "price"}
    assert await peer.call("GetCertificateStatus", {}) == {"status": "Failed"}
    await rig.backoffice.down()
    assert await peer.call("DataTransfer", {"vendorId": "acme"}) == {"status": "UnknownVendorId"}


async def test_tls_own_id_and_credentials_which_stay_out_of_the_log(rig, pki, caplog):  # noqa: F811
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.INFO, "websockets")  # the test's own peers
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki / "ca.pem")
    tls.load_cert_chain(pki / "server.pem", pki / "server.key")
    tls.verify_mode = ssl.CERT_REQUIRED
    await rig.backoffice.up(ssl=tls)
    url = f"wss://127.0.0.1:{rig.backoffice.port}/ocpp/?key=1"
    await rig.start({"url": url})
    await rig.charger()
    assert "certificate is not trusted" in await until(lambda: rig.view().problem)
    own = {"id": "DE*1/2", "password": "s3cret", "cert_file": pki / "CP.pem", "key_file": pki / "CP.key"}
    await rig.start({"url": url, "ca_file": pki / "ca.pem", "password": "other", "chargers": {"CP": own}})
    await (await rig.charger()).start(tag="TAG1")
    request = rig.backoffice.peers[0].socket.request
    assert request.path == "/ocpp/DE%2A1%2F2?key=1"
    assert request.headers["Authorization"] == basic("DE*1/2", b"s3cret")["Authorization"]
    assert not any(secret in caplog.text for secret in ("TAG1", "s3cret", request.headers["Authorization"]))


async def test_a_redirect_is_not_followed(rig):
    def redirect(socket, request):
        if request.path != "/elsewhere":
            response = socket.respond(302, "")
            response.headers["Location"] = "/elsewhere"
            return response
        return None

    await rig.backoffice.up(process_request=redirect)
    await rig.start()
    await rig.charger()
    assert await until(lambda: rig.view().problem) == "it answered HTTP 302"


@pytest.mark.parametrize(
    "keys", [{"simulated": True}, {"backoffice": {"chargers": {"CP": {"relay": False}}}}], ids=str
)
async def test_some_chargers_are_not_relayed(rig, keys):
    await rig.start(ocpp={"free_vend": True}, **keys)
    assert await authorize(await rig.charger(), "BAD") == "Accepted"
    assert rig.daemon.backoffice.view().chargers == []
