"""Each quirk of the protocol, as the central system sees it."""

import asyncio
import base64
import re

import pytest

from tests.sim_hardware.ocpp.test_contract import begun, ended
from tests.sim_hardware.rig import big_car, central
from tests.support import until

UNCHECKED = {"check_schemas": False}
#: A pattern that the frames of one session show with the quirk, and never without.
SHOWN = {
    "1.6": {
        "broken_json": r'"unknownKey":\[\]\n',
        "long_strings": r'"chargePointVendor":"","chargePointModel":"[^"]{21}',
        "wrong_types": r'"value":11040\.0',
        "unknown_enums": r'"unit":"Hz"',
        "local_timestamps": r'"2026-06-03T1[3-9]:\d\d:\d\d"',
        "short_offsets": r'\d\+01"',
        "clock_unset": r'"1970-01-01T',
        "odd_capabilities": r"chargingScheduleAllowedChargingRateUnit[^}]*'A', 'W'",
        "kilo_units": r'"11\.04"[^}]*"kW"',
        "no_units": r'"Sample.Periodic"}',
        "kwh_as_wh": r'"2\d\d(\.\d+)?"[^}]*"Wh"',
        "per_phase_only": r'"3680"[^}]*"W","phase":"L3"',
        "loose_phase_labels": r'"A","phase":"L1-N"',
        "readings_on_connector_zero": r'"MeterValues",{"connectorId":0',
        "readings_without_transaction": r'"transactionId":0',
        "repeats_transactions": r'("StopTransaction".*)\n(?s:.*)\1',
        "unknown_stop_id": r'"transactionId":-1',
        "stale_transaction_id": r'"transactionId":7000001',
    },
    "2.0.1": {
        "late_events": r'"Ended"(?s:.*)"Updated"',
        "sparse_events": r'"transactionInfo":{"transactionId":"[^"]*"},"meterValue"',
        "unit_multipliers": r'"value":11\.04,[^}]*"W","multiplier":3',
        "station_status": r'"evseId":0',
        "available_with_cable": r'(?s)\A(?!.*"Occupied")',
        "incomplete_reports": r'"tbc":true',
    },
}


async def transcript(version, *quirks):
    async with central(version, quirks, UNCHECKED) as peer:
        await peer.heard("StatusNotification")
        await peer.limit(16, "TxDefaultProfile", relative=True)
        peer.connector.register_kwh = 212
        await peer.charge(big_car())
        await peer.send("GetConfiguration" if version == "1.6" else "GetBaseReport", requestId=1)
        await until(lambda: sum("Sample.Periodic" in text for text in peer.texts) >= 2)
        peer.hardware.unplug("CP1", 1)
        await until(lambda: not peer.client.queue)
        return "\n".join(peer.texts)


@pytest.mark.parametrize("version", SHOWN)
async def test_quirks_that_show_in_frames(version):
    patterns = SHOWN[version]
    plain, *odd = await asyncio.gather(
        transcript(version), *(transcript(version, quirk) for quirk in patterns)
    )
    assert [quirk for quirk, pattern in patterns.items() if re.search(pattern, plain)] == []
    assert [
        quirk for quirk, text in zip(patterns, odd, strict=True) if not re.search(patterns[quirk], text)
    ] == []


@pytest.mark.parametrize(
    ("quirk", "seen"),
    [
        ("no_subprotocol", lambda request: "Sec-WebSocket-Protocol" not in request.headers),
        ("no_upgrade_header", lambda request: "Connection" not in request.headers),
        ("odd_url", lambda request: request.path == "//v1//%43%50%31/?vendor=sim"),
        ("no_id_in_url", lambda request: request.path == "/"),
        ("wrong_version", lambda request: request.headers["Sec-WebSocket-Protocol"] == "ocpp2.0.1"),
        (
            "binary_password",
            lambda request: base64.b64decode(request.headers["Authorization"][6:]) == b"CP1:\xff:",
        ),
    ],
)
async def test_quirks_of_the_handshake_can_be_switched_on_while_running(quirk, seen):
    async with central(simulation=UNCHECKED, password="ff3a") as peer:
        await peer.heard("BootNotification")
        peer.hardware.set_quirk("CP1", quirk)
        await until(lambda: len(peer.requests) > 1)
        assert [seen(request) for request in peer.requests[:2]] == [False, True]


async def test_quirks_of_reconnecting():
    async with central(
        quirks=["boot_burst", "silent_reconnect", "leaves_old_socket"], simulation=UNCHECKED
    ) as peer:
        await peer.heard("StatusNotification", connectorId=1)
        await peer.reconnect()
        assert await peer.status("ClearCache") == "Accepted"
        assert len(peer.sent("BootNotification")) == 3
        assert [socket.state.name for socket in peer.sockets] == ["OPEN", "OPEN"]
    async with central(quirks=["alternates_version"], simulation=UNCHECKED) as peer:
        await peer.heard("StatusNotification")
        await peer.reconnect()
        assert [socket.subprotocol for socket in peer.sockets] == ["ocpp1.6", "ocpp2.0.1"]


async def test_a_half_dead_charger_talks_and_answers_neither_calls_nor_pings():
    async with central(quirks=["half_dead", "no_pong"], simulation=UNCHECKED) as peer:
        await peer.heard("StatusNotification")
        pong, call = await peer.sockets[-1].ping(), await peer.send("ClearCache")
        for count in range(1, 3):
            peer.client.send_heartbeat()
            await peer.heard("Heartbeat", count)
        peer.hardware.set_quirk("CP1", "half_dead", False)
        assert await peer.status("ClearCache") == "Accepted"
        assert not pong.done()
        assert not any(f'"{call}"' in text for text in peer.texts)
        pong.cancel()


@pytest.mark.parametrize(
    ("quirk", "action", "payload"),
    [
        ("drops_on_early_call", "ClearCache", {}),
        (
            "reboots_on_measurands",
            "ChangeConfiguration",
            {"key": "MeterValuesSampledData", "value": "SoC,RPM,A,B"},
        ),
        ("reboots_on_availability", "ChangeAvailability", {"connectorId": 0, "type": "Operative"}),
    ],
)
async def test_calls_that_knock_a_charger_over(quirk, action, payload):
    async with central(quirks=[quirk], simulation=UNCHECKED) as peer:
        await until(lambda: peer.sockets if quirk == "drops_on_early_call" else peer.client.online)
        await peer.send(action, **payload)
        await until(lambda: len(peer.sockets) == 2)
        assert peer.sockets[0].state.name != "OPEN"


async def test_quirks_that_withhold():
    quirks = ["no_metering", "slow_metering", "never_stops", "clears_by_id_only", "misleading_readback"]
    async with central(quirks=quirks, simulation=UNCHECKED) as peer:
        await peer.commission()
        await peer.charge(big_car())
        assert await peer.status("TriggerMessage", requestedMessage="MeterValues") == "Accepted"
        assert await peer.status("ClearChargingProfile", stackLevel=0) == "Unknown"
        assert await peer.status("GetCompositeSchedule", connectorId=1, duration=60) == "Rejected"
        assert peer.client.configuration.metering_s == 60
        await peer.clock.sleep(70)
        peer.hardware.set_quirk("CP1", "faulted")
        await peer.heard("StatusNotification", status="Faulted", errorCode="OtherError")
        assert (len(begun(peer)), ended(peer), peer.sent("MeterValues")) == (1, [], [])


async def test_a_session_register_starts_again_while_the_stop_has_the_lifetime():
    async with central(quirks=["session_register"], simulation=UNCHECKED) as peer:
        await peer.commission()
        peer.connector.register_kwh = 880
        await peer.charge(big_car())
        reading = await peer.heard("MeterValues")
        peer.hardware.unplug("CP1", 1)
        stop = await peer.heard("StopTransaction")
        assert float(reading["meterValue"][0]["sampledValue"][0]["value"]) < 880_000 <= stop["meterStop"]
