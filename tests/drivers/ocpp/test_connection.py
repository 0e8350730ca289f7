"""Connecting, booting and set-up, the way real chargers do them."""

import asyncio
from types import SimpleNamespace

import pytest
from websockets.exceptions import InvalidStatus

from drivers.charger import (
    Connected,
    Disconnected,
    Measured,
    Outcome,
    Refused,
    Status,
    StatusChanged,
)
from drivers.ocpp import channel, connection
from drivers.ocpp.frames import MAX_FRAME_BYTES
from tests.drivers.ocpp.rig import OUTLET, READ_SETTINGS, SILENT, WRITE_SETTING, amps, lease
from tests.support import until


async def handshake(rig, target, connection_header="Connection: Upgrade\r\n"):
    reader, writer = await asyncio.open_connection("127.0.0.1", rig.server.port)
    writer.write(
        f"GET {target} HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\n{connection_header}"
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\r\n".encode()
    )
    status = int((await reader.readline()).split()[1])
    writer.close()
    return status


@pytest.mark.parametrize("pin", [None, "2.0.1"])
async def test_no_subprotocol_means_the_configured_version(rig, pin):
    await rig.serve(version=pin)
    peer = await rig.dial(pin or "1.6", subprotocols=None)
    await rig.boot(peer)
    assert (peer.socket.subprotocol, rig.host.last(Connected).version) == (None, pin or "1.6")


async def test_a_missing_upgrade_header_is_named(rig):
    await rig.serve()
    assert await handshake(rig, "/CP", "") == 426
    assert "Connection: Upgrade" in rig.host.last(Refused).reason


@pytest.mark.parametrize(
    "target", ["//CP%20A", "/ocpp/CP%20A/", "/CP%20A?v=1/2", "ws://127.0.0.1:9000/a/CP%20A"]
)
async def test_the_id_is_the_last_segment(rig, target):
    await rig.serve(id="CP A")
    assert await handshake(rig, target) == 101


@pytest.mark.parametrize(("mapped", "status"), [(False, 404), (True, 101)])
async def test_no_id_needs_a_mapping(rig, mapped, status):
    await rig.serve(no_id_in_url=mapped)
    assert await handshake(rig, "/") == status


async def test_the_version_belongs_to_the_connection(rig):
    for version in ("1.6", "2.1", "2.0.1"):
        await rig.charger(version)
        assert rig.host.last(Connected).version == version
    with pytest.raises(InvalidStatus):
        await rig.dial("1.5")


@pytest.mark.parametrize("boots", [True, False])
@pytest.mark.parametrize(("agreed", "spoken"), [("2.0.1", "1.6"), ("1.6", "2.0.1")])
async def test_a_charger_that_speaks_another_version_is_named_and_limited(rig, agreed, spoken, boots):
    peer = await rig.dial(spoken, subprotocols=[f"ocpp{agreed}"])
    if boots:
        await rig.boot(peer)
    assert await rig.server.set_limit(lease(await peer.start(), 8)) is Outcome.ACCEPTED
    await until(lambda: rig.host.all(Connected))
    assert (rig.host.last(Connected).version, rig.host.deviations) == (spoken, ["version_mismatch"])


@pytest.mark.parametrize("offered", [["ocpp2.0.1", "ocpp1.6"], ["ocpp2.0.1"]])
async def test_a_pinned_version_wins(rig, offered):
    await rig.serve(version="1.6")
    peer = await rig.dial("1.6", subprotocols=offered)
    assert (peer.socket.subprotocol, await peer.start()) == (offered[-1], "41")


async def test_without_a_boot_it_is_served_asked_for_its_state_and_set_up(rig, version, monkeypatch):
    monkeypatch.setattr(connection, "BOOT_GRACE_S", 0)
    peer = await rig.dial(version)
    assert "currentTime" in await peer.call("Heartbeat", {})
    await until(lambda: "BootNotification" in str(peer.payloads("TriggerMessage")))
    assert rig.host.all(Connected) == [Connected("CP", version, can_discharge=version == "2.1")]
    assert "StatusNotification" in str(peer.payloads("TriggerMessage"))
    assert "HeartbeatInterval" in str(peer.payloads(*WRITE_SETTING))
    await peer.boot()
    await until(lambda: rig.host.last(Connected).vendor == "Acme")
    assert not rig.host.last(Connected).booted  # we asked for that one


async def test_nothing_is_sent_before_the_reply_to_the_boot(rig):
    peer = await rig.dial()
    await peer.call("Heartbeat", {})
    early = asyncio.create_task(rig.server.set_limit(lease("41", 8, urgent=True)))
    await peer.call("Heartbeat", {})
    await peer.boot()
    assert await early is Outcome.ACCEPTED
    assert [frame[0] for frame in peer.frames[:4]] == [3, 3, 3, 2]


async def test_boots_in_a_burst_end_in_one_set_up_and_new_limits(rig, version):
    peer = await rig.charger(version)
    await rig.server.set_default("CP", amps(6), 3)
    await rig.quiet(peer)
    peer.answers = dict.fromkeys(READ_SETTINGS, SILENT)
    writes = len(peer.calls(*WRITE_SETTING))
    for _ in range(3):
        await peer.boot()
    await rig.quiet(peer)
    peer.answers = {}
    await rig.boot(peer)
    await rig.server.set_default("CP", amps(6), 3)
    await rig.quiet(peer)
    assert (len(peer.profiles), len(peer.calls(*WRITE_SETTING))) == (2, 2 * writes)


async def test_any_frame_is_life_and_silence_ends_the_connection(rig, monkeypatch):
    for module in (channel, connection):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=rig.clock.mono))
    await rig.serve({"heartbeat_s": 1})
    peer = await rig.dial()
    peer.socket.protocol.send_frame = drop_pongs(peer.socket.protocol.send_frame)
    for _ in range(2):
        rig.clock.advance(2.9)
        await asyncio.sleep(0.6)  # the server looks, and pings in vain
        await (await peer.socket.ping())
    assert not rig.host.all(Disconnected)
    rig.clock.advance(3)
    await until(lambda: rig.host.all(Disconnected))


def drop_pongs(send_frame):
    return lambda frame: None if frame.opcode.name == "PONG" else send_frame(frame)


async def test_the_newest_socket_wins_and_fails_the_old_ones_calls(rig, version):
    old = await rig.charger(version, {"SetChargingProfile": SILENT}, ocpp={"call_timeout_s": 600})
    name = await old.start()
    pending = asyncio.create_task(rig.server.set_limit(lease(name, 8)))
    await until(lambda: old.profiles)
    await rig.charger(version)
    assert await pending is Outcome.UNANSWERED
    await old.reader
    assert await rig.server.set_limit(lease(name, 8)) is Outcome.ACCEPTED
    links = [type(event) for event in rig.host.all(Connected | Disconnected)]
    assert links == [Connected, Disconnected, Connected]


async def test_a_charger_that_answers_no_limit_is_dropped(rig):
    peer = await rig.charger("1.6", {"*": SILENT}, ocpp={"call_timeout_s": 0.1})
    name = await peer.start()
    for _ in range(3):
        assert "currentTime" in await peer.call("Heartbeat", {})
        assert await rig.server.set_limit(lease(name, 8)) is Outcome.UNANSWERED
    await until(lambda: rig.host.all(Disconnected))


async def test_a_step_that_keeps_killing_the_charger_is_given_up(rig):
    asked = []
    for _ in range(3):
        peer = await rig.charger()
        await rig.quiet(peer)
        asked.append([payload["key"] for payload in peer.payloads("ChangeConfiguration")])
        await peer.socket.close()
    both = ["MeterValueSampleInterval", "MeterValuesSampledData"]
    assert asked == [both, both, both[:1]]
    assert rig.host.deviations == ["setup_backoff"]


async def test_set_up_can_be_skipped(rig, version):
    peer = await rig.charger(
        version, skip_setup=["measurands", "intervals", "clear_profiles", "capabilities"]
    )
    await rig.server.set_default("CP", amps(6), 3)
    await rig.quiet(peer)
    assert [frame[2] for frame in peer.calls()] == ["SetChargingProfile"]


async def test_settings_that_are_right_stay_and_refused_measurands_are_cut_down(rig):
    def answer(payload):
        return {"status": "Rejected" if "Voltage" in payload["value"] else "Accepted"}

    peer = await rig.charger(
        "1.6", {"ChangeConfiguration": answer}, {"MeterValueSampleInterval": 10}, {"meter_interval_s": 10}
    )
    await rig.quiet(peer)
    wanted = "Energy.Active.Import.Register,Power.Active.Import,Current.Import"
    assert [payload["value"] for payload in peer.payloads("ChangeConfiguration")] == [
        wanted + ",Voltage",
        wanted,
    ]


async def test_broken_json_fails_one_call_and_keeps_the_socket(rig, version):
    peer = await rig.charger(version, {"Reset": SILENT}, ocpp={"call_timeout_s": 600})
    resetting = asyncio.create_task(rig.server.reset("CP"))
    (call,) = await until(lambda: peer.calls("Reset"))
    await peer.send(f'[3,"{call[1]}",{{"status":"Accepted"')
    assert await resetting is Outcome.UNANSWERED
    reply = await peer.exchange("x", '[2,"x","MeterValues",{"connectorId":1,}]')
    assert reply[2] == ("FormationViolation" if version == "1.6" else "FormatViolation")
    for junk in (b"\xff\xfe", "", "{}", '[9,"y",{}]', '[3,"nobody",{}]'):
        await peer.send(junk)
    assert (await peer.exchange("z", '[2,"z","Heartbeat",{"a":"b\0"}]'))[0] == 3
    assert (rig.host.deviations, rig.host.all(Measured)) == (["broken_frame"], [])


async def test_long_and_empty_strings_are_taken_and_recorded(rig):
    peer = await rig.dial()
    await peer.call(
        "BootNotification", {"chargePointVendor": "", "chargePointModel": "Wall\0box " + "x" * 900}
    )
    await until(lambda: any(event.model for event in rig.host.all(Connected)))
    assert rig.host.last(Connected).model == "Wallbox " + "x" * 246
    assert rig.host.deviations == ["string_length"]


async def test_wrong_json_types_are_coerced(rig):
    peer = await rig.charger()
    await peer.call(
        "StartTransaction", {"connectorId": "1", "idTag": 1234, "meterStart": "500.0", "extra": None}
    )
    await peer.call("StopTransaction", {"transactionId": "41", "meterStop": ""})
    assert (rig.host.starts[0].outlet, rig.host.starts[0].tag, rig.host.starts[0].register_kwh) == (
        OUTLET,
        "1234",
        0.5,
    )
    assert (rig.host.stops[0].transaction, rig.host.stops[0].register_kwh) == ("41", None)


async def test_an_unknown_error_code_keeps_the_status(rig):
    peer = await rig.charger()
    await peer.status("Faulted", errorCode="Error")
    await peer.status("SuspendedEVSE", errorCode="HighTemperature")
    assert rig.host.all(StatusChanged) == [
        StatusChanged(OUTLET, Status.FAULTED, "OtherError"),
        StatusChanged(OUTLET, Status.SUSPENDED_EVSE, "HighTemperature"),
    ]


async def test_statuses_count_in_order_of_arrival(rig):
    peer = await rig.charger()
    times = ["2026-03-01T10:00:00Z", "1970-01-01T00:00:03Z", "0001-01-01T00:00:00Z", "yesterday"]
    names = ["Available", "Preparing", "Charging", "Finishing"]
    for name, time in zip(names, times, strict=True):
        await peer.status(name, timestamp=time)
    assert [event.status for event in rig.host.all(StatusChanged)] == [name.lower() for name in names]


async def test_stops_and_readings_keep_the_ids_that_they_came_with(rig):
    peer = await rig.charger()
    assert await peer.stop("-1") == {}
    for number in ("0", "7001"):
        await peer.meter([{"value": "1"}], number)
    assert rig.host.stops[0].transaction == "-1"
    assert [event.transaction for event in rig.host.all(Measured)] == [None, "7001"]


@pytest.mark.parametrize(("connectors", "expected"), [(1, [1, 1, 0]), (2, [0, 1, 0])])
async def test_connector_0_stands_in_only_for_a_single_silent_outlet(rig, version, connectors, expected):
    peer = await rig.charger(version, connectors=connectors)
    for connector in (0, 1, 0):
        await peer.meter([{"value": 7200, "measurand": "Power.Active.Import"}], connector=connector)
    assert [event.outlet.connector for event in rig.host.all(Measured)] == expected


async def test_the_energy_scale_applies_to_every_register(rig, version):
    peer = await rig.charger(version, energy_scale=1000)
    name = await peer.start()
    await peer.meter([{"value": 700}], name)
    await peer.stop(name)
    host = rig.host
    registers = [host.starts[0], host.all(Measured)[-1 if version == "1.6" else -2], host.stops[0]]
    assert [one.register_kwh for one in registers] == pytest.approx([500, 700, 900])


async def test_a_flood_is_slowed_and_nothing_is_lost(rig, monkeypatch):
    monkeypatch.setattr(channel, "BURST_MESSAGES", 20)
    monkeypatch.setattr(channel, "MESSAGES_PER_S", 300)
    peer = await rig.charger()
    await asyncio.gather(*(peer.meter([{"value": wh}], "41", age_s=3000 - 10 * wh) for wh in range(200)))
    assert [round(event.register_kwh * 1000) for event in rig.host.all(Measured)] == list(range(200))
    assert "message_rate" in rig.host.deviations


async def test_an_oversized_frame_closes_the_socket(rig):
    peer = await rig.charger()
    await peer.send("x" * (MAX_FRAME_BYTES + 1))
    await until(lambda: rig.host.all(Disconnected))
    assert rig.host.deviations == ["frame_too_large"]
