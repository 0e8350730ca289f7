"""What the controller may rely on, in every OCPP version."""

import asyncio

import pytest
from pytest import approx

from drivers.charger import (
    Connected,
    Disconnected,
    Lease,
    Measured,
    Outcome,
    Outlet,
    Start,
    Status,
    StatusChanged,
    Step,
    Stop,
)
from tests.drivers.ocpp.rig import OUTLET, READ_SETTINGS, SILENT, T0, amps, lease, stamp
from tests.support import until


async def test_a_session_from_boot_to_stop(rig, version):
    peer = await rig.charger(version)
    assert rig.host.last(Connected) == Connected("CP", version, True, "Acme", "A1", "", version == "2.1")
    assert await peer.call("Heartbeat", {}) == {"currentTime": stamp(T0)}
    await peer.status("Available")
    assert rig.host.last(StatusChanged) == StatusChanged(OUTLET, Status.AVAILABLE)

    name = await peer.start()
    assert rig.host.starts == [Start(OUTLET, "TAG1", 0.5, stamp(T0), T0, None if version == "1.6" else name)]
    rig.clock.advance(10)
    power, current = {"measurand": "Power.Active.Import"}, {"measurand": "Current.Import", "phase": "L2"}
    await peer.meter([{"value": 750}, power | {"value": 3680}, current | {"value": 16}], name)
    assert rig.host.last(Measured) == Measured(OUTLET, name, (0, 16, 0), approx(3.68), 0.75)

    await peer.stop(name)
    assert rig.host.stops == [Stop("CP", name, approx(0.9), stamp(T0 + 10), T0 + 10, "Local", 1)]
    await peer.socket.close()
    await until(lambda: rig.host.events[-1] == Disconnected("CP"))
    assert await rig.server.set_limit(lease(name, 16)) is Outcome.REJECTED
    assert rig.host.deviations == []


async def test_a_refused_tag_is_told_so_and_its_start_is_still_stored(rig, version):
    peer = await rig.charger(version)
    for tag, verdict in (("TAG1", "Accepted"), ("STOLEN", "Invalid")):
        token = {"idTag": tag} if version == "1.6" else {"idToken": {"idToken": tag, "type": "ISO14443"}}
        reply = await peer.call("Authorize", token)
        assert reply["idTagInfo" if version == "1.6" else "idTokenInfo"] == {"status": verdict}
    await peer.start(tag="STOLEN")
    assert (peer.verdict, len(rig.host.starts)) == ("Invalid", 1)


async def test_a_lease_lies_over_the_default_and_ends_on_the_failsafe(rig, version):
    peer = await rig.charger(version, connectors=2)
    assert await rig.server.set_default("CP", amps(6), 3) is Outcome.ACCEPTED
    name = await peer.start(connector=2)
    rig.clock.advance(500)
    assert await rig.server.set_limit(lease(name, 16.19, connector=2)) is Outcome.ACCEPTED
    default, live = peer.profiles
    assert (default.connector, default.fields["chargingProfilePurpose"]) == (0, "TxDefaultProfile")
    assert default.limit_at(T0) == default.limit_at(T0 + 1e8) == 6
    assert (live.connector, live.fields["chargingProfilePurpose"]) == (2, "TxProfile")
    assert str(live.fields["transactionId"]) == name
    assert [live.limit_at(T0 + 500 + after_s) for after_s in (-60, 0, 179, 180, 1e8)] == [
        16.1,
        16.1,
        16.1,
        6,
        6,
    ]


async def test_a_dc_charger_is_limited_in_watts(rig, version):
    peer = await rig.charger(version, kind="dc")
    steps = (Step(0, 76.3, 50.0009), Step(180, 2, 1.3))
    await rig.server.set_limit(Lease(OUTLET, await peer.start(), steps, 3))
    periods = [{"startPeriod": 0, "limit": 50000}, {"startPeriod": 240, "limit": 1300}]
    assert (peer.profiles[0].form[0], peer.profiles[0].schedule["chargingSchedulePeriod"]) == ("W", periods)


async def test_only_2_1_discharges(rig, version):
    peer = await rig.charger(version, limit_unit="W")
    await rig.server.set_limit(lease(await peer.start(), -10))
    first, last = peer.profiles[0].schedule["chargingSchedulePeriod"]
    discharge = {"operationMode": "CentralSetpoint", "setpoint": -6900, "dischargeLimit": -6900}
    assert first == {"startPeriod": 0, "limit": 0, "numberPhases": 3} | (
        discharge if version == "2.1" else {}
    )
    assert last == {"startPeriod": 240, "limit": 4140, "numberPhases": 3}


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        ({"status": "Accepted"}, Outcome.ACCEPTED),
        ({"status": "Rejected"}, Outcome.REJECTED),
        ("NotSupported", Outcome.REJECTED),
        ("InternalError", Outcome.UNANSWERED),
        ({"no": "status"}, Outcome.UNANSWERED),
    ],
)
async def test_outcomes(rig, version, answer, outcome):
    peer = await rig.charger(version, {"SetChargingProfile": answer})
    assert await rig.server.set_limit(lease(await peer.start(), 16)) is outcome


async def test_commands(rig, version):
    peer, server = await rig.charger(version), rig.server
    await rig.quiet(peer)
    name, before = await peer.start(), len(peer.calls())
    outcomes = [
        await server.remote_start(OUTLET, "TAG2"),
        await server.remote_stop(OUTLET, name),
        await server.unlock(OUTLET),
        await server.reset("CP", hard=True),
        await server.set_available(Outlet("CP", 0), False),
        await server.reserve(OUTLET, 5, "TAG2", T0 + 900),
        await server.cancel_reservation("CP", 5),
    ]
    assert set(outcomes) == {Outcome.ACCEPTED}
    start, stop, _, reset, availability, reserve, cancel = peer.payloads()[before:]
    assert "TAG2" in str(start)
    assert str(stop["transactionId"]) == name
    assert reset["type"] in ("Hard", "Immediate")
    assert "Inoperative" in availability.values()
    assert {stamp(T0 + 900), 5} <= {value for value in reserve.values() if not isinstance(value, dict)}
    assert cancel == {"reservationId": 5}
    assert await server.remote_start(OUTLET, "X" * 40) is Outcome.REJECTED  # no schema holds it
    assert await server.reset("nobody") is Outcome.REJECTED
    assert (await server.call("CP", "ClearCache", {})).payload == {"status": "Accepted"}


@pytest.mark.parametrize(("tag", "kind"), [("04A1B2C3D4E5F6", "ISO14443"), ("app-user", "Central")])
async def test_a_reservation_and_its_remote_start_name_the_same_token(rig, tag, kind):
    peer = await rig.charger("2.0.1")
    await rig.server.reserve(OUTLET, 5, tag, T0 + 900)
    await rig.server.remote_start(OUTLET, tag)
    tokens = [one["idToken"] for one in peer.payloads("ReserveNow", "RequestStartTransaction")]
    assert tokens == [{"idToken": tag, "type": kind}] * 2


async def test_a_reading_can_be_asked_for(rig, version):
    peer = await rig.charger(version, {"TriggerMessage": {"status": "NotImplemented"}})
    await peer.start()
    rig.server.request_reading(OUTLET)
    await until(lambda: "MeterValues" in str(peer.payloads("TriggerMessage")))
    asked = [payload["requestedMessage"] for payload in peer.payloads("TriggerMessage")]
    assert asked == ["TransactionEvent", "MeterValues"][version == "1.6" :]


async def test_an_urgent_lease_passes_calls_in_flight_and_supersedes_queued_leases(rig, version):
    peer = await rig.charger(version, {"Reset": SILENT}, ocpp={"call_timeout_s": 600})
    name, server = await peer.start(), rig.server
    jobs = [asyncio.create_task(job) for job in (server.reset("CP"), server.unlock(OUTLET))]
    await until(lambda: peer.calls("Reset"))
    older = asyncio.create_task(server.set_limit(lease(name, 32)))
    await asyncio.sleep(0)
    assert await server.set_limit(lease(name, 8, urgent=True)) is Outcome.ACCEPTED
    assert await older is Outcome.REJECTED
    await peer.socket.close()
    assert await asyncio.gather(*jobs) == [Outcome.UNANSWERED, Outcome.REJECTED]
    assert [profile.periods[0][1] for profile in peer.profiles] == [8]


async def test_a_refused_older_lease_is_not_tried_again_after_a_newer_one(rig, version):
    peer = await rig.charger(version, {"SetChargingProfile": SILENT})
    name = await peer.start()
    older = asyncio.create_task(rig.server.set_limit(lease(name, 32)))
    (call,) = await until(lambda: peer.calls("SetChargingProfile"))
    peer.answers.clear()
    await rig.server.set_limit(lease(name, 8, urgent=True))
    await peer.send([3, call[1], {"status": "Rejected"}])
    assert await older is Outcome.REJECTED
    assert [profile.periods[0][1] for profile in peer.profiles] == [32, 8]


async def test_a_lease_follows_the_reply_to_its_start_and_others_do_not_wait(rig, version):
    peer = await rig.charger(version, connectors=2)
    other = await peer.start(connector=2)
    rig.host.disk.clear()
    starting = asyncio.create_task(peer.start())
    await until(lambda: len(rig.host.starts) == 2)
    name = rig.host.starts[1].transaction or "42"
    limiting = asyncio.create_task(rig.server.set_limit(lease(name, 10, urgent=True)))
    assert await rig.server.set_limit(lease(other, 8, connector=2, urgent=True)) is Outcome.ACCEPTED
    assert not starting.done()
    seen = len(peer.frames)
    rig.host.disk.set()
    assert (await starting, await limiting) == (name, Outcome.ACCEPTED)
    assert [frame[0] for frame in peer.frames[seen:] if frame[0] == 3 or "SetChargingProfile" in frame] == [
        3,
        2,
    ]


async def test_a_stop_is_stored_before_it_is_acknowledged(rig, version):
    peer = await rig.charger(version)
    name = await peer.start()
    rig.host.disk.clear()
    stopping = asyncio.create_task(peer.stop(name))
    await until(lambda: rig.host.stops)
    await rig.server.unlock(OUTLET)
    assert not stopping.done()
    rig.host.disk.set()
    assert await stopping == {}


@pytest.mark.parametrize("answer", [SILENT, "NotImplemented"])
async def test_limits_do_not_depend_on_set_up(rig, version, answer):
    answers = {"*": answer, "SetChargingProfile": {"status": "Accepted"}}
    peer = await rig.charger(version, answers, ocpp={"call_timeout_s": 600})
    assert await rig.server.set_default("CP", amps(6), 3) is Outcome.ACCEPTED
    assert await rig.server.set_limit(lease(await peer.start(), 16)) is Outcome.ACCEPTED
    assert peer.calls(*READ_SETTINGS)
    assert not rig.host.all(Disconnected)


async def test_a_failing_host_costs_one_message(rig, version):
    peer = await rig.charger(version)
    rig.host.authorize = lambda charger, tag: 1 / 0
    assert await peer.call("Authorize", {}) == "InternalError"
    assert await peer.call("NoSuchAction", {}) == "NotImplemented"
    assert "currentTime" in await peer.call("Heartbeat", {})


async def test_calls_that_need_only_an_acknowledgement(rig, version):
    peer = await rig.charger(version)
    for action in rig.server.connections["CP"].inbound.ACKNOWLEDGED:
        new_in_2_1 = any(word in action for word in ("Stream", "DER", "Priority"))
        if action != "NotifyPeriodicEventStream" and (version == "2.1" or not new_in_2_1):
            assert isinstance(await peer.call(action, {}), dict)
