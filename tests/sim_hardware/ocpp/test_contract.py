"""One contract for all versions. The `ocpp` package checks every frame, both ways, against the schemas."""

import pytest

from tests.sim_hardware.rig import NOON, big_car, central, stamp
from tests.support import until

every_version = pytest.mark.parametrize("version", ["1.6", "2.0.1", "2.1"])
TOKEN = {"idToken": "TAG9", "type": "ISO14443"}


def begun(peer):
    return peer.sent("StartTransaction") + peer.sent("TransactionEvent", eventType="Started")


def ended(peer):
    return peer.sent("StopTransaction") + peer.sent("TransactionEvent", eventType="Ended")


def readings(peer, measurand):
    return [
        float(sample["value"])
        for _, payload in peer.calls
        for value in payload.get("meterValue", ())
        for sample in value["sampledValue"]
        if sample["measurand"] == measurand
    ]


@every_version
async def test_a_session_follows_its_limits_and_reports_its_true_energy(version):
    async with central(version) as peer:
        await peer.commission()
        await peer.charge(big_car())
        assert peer.connector.currents_a == pytest.approx((16, 16, 16))
        assert await peer.limit(6900, unit="W") == "Accepted"
        await until(lambda: 6900 in readings(peer, "Power.Active.Import"))
        assert readings(peer, "Current.Import")[-3:] == [10, 10, 10]
        peer.hardware.unplug("CP1", 1)
        (stop,) = await until(lambda: ended(peer))
        stop_wh = stop.get("meterStop") or readings(peer, "Energy.Active.Import.Register")[-1]
        assert stop_wh == pytest.approx(peer.hardware.world.sessions[0].energy_kwh * 1000, abs=0.5)
        assert peer.hardware.counters()["profiles_sent"] == 2
        assert peer.client.schema_errors == []


@every_version
async def test_offline_it_keeps_its_profiles_and_queues_whole_transactions(version):
    async with central(version) as peer:
        await peer.commission()
        peer.hardware.set_quirk("CP1", "offline")
        await until(lambda: not peer.client.online)
        peer.connector.plug(big_car())
        await until(
            lambda: any(message.periodic for message in peer.client.queue) and peer.connector.power_kw
        )
        assert peer.connector.currents_a[0] == pytest.approx(16)
        peer.hardware.unplug("CP1", 1)
        assert not begun(peer)
        peer.hardware.set_quirk("CP1", "offline", False)
        (stop,) = await until(lambda: ended(peer))
        (start,) = begun(peer)
        assert start["timestamp"] < stop["timestamp"]
        if version == "1.6":
            issued = int(peer.hardware.world.sessions[0].transaction)
            assert {one["transactionId"] for one in [stop, *peer.sent("MeterValues")]} == {issued}
        else:
            events = peer.sent("TransactionEvent")
            assert [(one["seqNo"], one["offline"]) for one in events] == [
                (at, True) for at in range(len(events))
            ]


@every_version
async def test_remote_stop_start_availability_unlock_and_reset(version):
    old = version == "1.6"
    async with central(version) as peer:
        await peer.commission()
        await peer.charge(big_car())
        running = peer.connector.session.transaction
        stop = "RemoteStopTransaction" if old else "RequestStopTransaction"
        assert await peer.status(stop, transactionId=9 if old else "9") == "Rejected"
        assert await peer.status(stop, transactionId=int(running) if old else running) == "Accepted"
        assert peer.connector.power_kw == 0
        if old:
            assert await peer.status("UnlockConnector", connectorId=1) == "Unlocked"
            assert await peer.status("RemoteStartTransaction", idTag="TAG9") == "Accepted"
            assert await peer.status("ChangeAvailability", connectorId=1, type="Inoperative") == "Scheduled"
        else:
            assert await peer.status("UnlockConnector", evseId=1, connectorId=1) == "Unlocked"
            assert await peer.status("RequestStartTransaction", idToken=TOKEN, remoteStartId=1) == "Accepted"
            assert await peer.status("ChangeAvailability", operationalStatus="Inoperative") == "Scheduled"
        assert peer.connector.session.tag == "TAG9"
        await until(lambda: len(begun(peer)) == 2)  # or the reset would cut off a reply, and cause a repeat
        assert await peer.status("Reset", type="Hard" if old else "Immediate") == "Accepted"
        await peer.heard("BootNotification", 2)
        await until(lambda: len(ended(peer)) == 2)
        assert peer.connector.status == "unavailable"
        assert len(peer.client.charger.profiles.held) == 1
        assert peer.client.schema_errors == []


async def reserve(peer, seconds):
    expiry = stamp(peer.clock.utc() + seconds)
    if peer.version == "1.6":
        return await peer.status(
            "ReserveNow", connectorId=1, expiryDate=expiry, idTag="TAG9", reservationId=7
        )
    return await peer.status("ReserveNow", evseId=1, expiryDateTime=expiry, idToken=TOKEN, id=7)


@every_version
async def test_a_car_comes_for_its_reservation(version):
    async with central(version) as peer:
        await peer.commission()
        assert await reserve(peer, 36000) == "Accepted"
        (start,) = await until(lambda: begun(peer))
        assert start["reservationId"] == 7
        assert start.get("idTag") == "TAG9" or start["idToken"] == TOKEN
        assert await reserve(peer, 36000) == "Occupied"


async def test_a_reservation_keeps_others_out_until_it_is_cancelled_or_expires():
    async with central("2.0.1", simulation={"no_show_share": 1}) as peer:
        await peer.commission()
        assert await reserve(peer, 36000) == "Accepted"
        with pytest.raises(ValueError, match="is free"):
            peer.hardware.plug_in(tag="OTHER")
        assert await peer.status("CancelReservation", reservationId=7) == "Accepted"
        assert await peer.status("CancelReservation", reservationId=7) == "Rejected"
        await until(lambda: accepted(reserve(peer, 150)))
        await peer.heard("ReservationStatusUpdate", reservationUpdateStatus="Expired")
        assert peer.connector.status == "available"


async def accepted(status):
    return await status == "Accepted"


@every_version
async def test_a_refused_tag_starts_nothing(version):
    async with central(version) as peer:
        peer.tag_status = "Invalid"
        await peer.commission()
        peer.connector.plug(big_car())
        await peer.heard("Authorize")
        await peer.status("TriggerMessage", requestedMessage="Heartbeat")
        await until(lambda: not peer.client.queue)
        assert not peer.hardware.world.sessions


async def test_a_driver_states_what_a_car_on_1_6_cannot():
    async with central() as peer:
        statements = []
        peer.hardware.on_statement = lambda *words: statements.append(words)
        await peer.commission()
        await peer.charge(big_car(target_soc=0.6))
        assert statements == [("CP1", 1, pytest.approx(100), NOON + 86400)]


async def test_a_dc_car_reports_its_needs_and_its_soc():
    async with central("2.0.1", kind="dc", max_power_kw=100) as peer:
        await peer.commission()
        await peer.charge(big_car(target_soc=0.6, max_kw=150))
        needs = (await peer.heard("NotifyEVChargingNeeds"))["chargingNeeds"]
        assert needs["dcChargingParameters"]["energyAmount"] == 100_000
        assert await peer.limit(57_000, unit="W") == "Accepted"
        await until(lambda: 57_000 in readings(peer, "Power.Active.Import"))
        assert peer.hardware.world.site.power_kw == pytest.approx(60)
        assert readings(peer, "SoC")[0] == 50


@pytest.mark.parametrize(
    ("unit", "fields"),
    [
        ("W", {"setpoint": -6900}),
        ("A", {"setpoint": -30}),
        ("A", dict.fromkeys(["setpoint", "setpoint_L2", "setpoint_L3"], -10)),
    ],
)
async def test_a_set_point_discharges_the_car(unit, fields):
    async with central("2.1") as peer:
        await peer.commission()
        await peer.charge(big_car(discharge_kw=11))
        needs = (await peer.heard("NotifyEVChargingNeeds"))["chargingNeeds"]
        assert needs["v2xChargingParameters"]["maxDischargePower"] == 11000
        period = {"startPeriod": 0, "operationMode": "CentralSetpoint"} | fields
        assert await peer.limit([period], unit=unit) == "Accepted"
        await until(lambda: 6900 in readings(peer, "Power.Active.Export"))
        assert peer.hardware.world.site.currents_a == pytest.approx([-10] * 3)
        assert peer.client.schema_errors == []


async def test_configuration_triggers_and_the_composite_schedule_in_1_6():
    async with central() as peer:
        await peer.commission()
        assert (
            await peer.status("ChangeConfiguration", key="MeterValuesSampledData", value="RPM") == "Rejected"
        )
        assert await peer.status("ChangeConfiguration", key="NumberOfConnectors", value="2") == "Rejected"
        assert (
            await peer.status("ChangeConfiguration", key="MeterValuesSampledData", value="Voltage")
            == "Accepted"
        )
        assert (await peer.call("GetConfiguration", key=["Nothing"]))["unknownKey"] == ["Nothing"]
        assert (
            await peer.status("TriggerMessage", requestedMessage="MeterValues", connectorId=1) == "Accepted"
        )
        assert await until(lambda: readings(peer, "Voltage")) == [230] * 3
        for status, limit in (("Accepted", 16), ("Unknown", 32)):
            reply = await peer.call("GetCompositeSchedule", connectorId=1, duration=600)
            assert reply["chargingSchedule"]["chargingSchedulePeriod"] == [{"startPeriod": 0, "limit": limit}]
            assert (
                await peer.status("ClearChargingProfile", chargingProfilePurpose="TxDefaultProfile") == status
            )


@pytest.mark.parametrize("version", ["2.0.1", "2.1"])
async def test_variables_and_reports_in_2_x(version):
    async with central(version) as peer:
        await peer.commission()
        interval = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": "TxUpdatedInterval"}}
        await peer.call("SetVariables", setVariableData=[interval | {"attributeValue": "17"}])
        reply = await peer.call("GetVariables", getVariableData=[interval])
        assert reply["getVariableResult"][0]["attributeValue"] == "17"
        assert await peer.status("GetBaseReport", requestId=5, reportBase="FullInventory") == "Accepted"
        await peer.heard("NotifyReport", requestId=5, tbc=False)
        reply = await peer.call("GetCompositeSchedule", evseId=1, duration=600, chargingRateUnit="W")
        assert reply["schedule"]["chargingSchedulePeriod"] == [{"startPeriod": 0, "limit": 11040}]
        assert await peer.call("GetTransactionStatus") == {"messagesInQueue": False}
        assert await peer.status("ClearChargingProfile", chargingProfileId=1) == "Accepted"


@pytest.mark.parametrize("checked", [True, False])
async def test_bad_frames_are_answered_and_the_charger_goes_on(checked):
    async with central(simulation={"check_schemas": checked}) as peer:
        await peer.commission()
        for text in ("{", "[]", "[9]", '[3,"nobody",{}]', '[2,"x",[],{}]', '[2,"y","Reset",7]', "[" * 5000):
            await peer.sockets[-1].send(text)
        assert "error" in await peer.call("SetChargingProfile", connectorId=1)
        assert "error" in await peer.call(
            "ReserveNow", connectorId=1, expiryDate="soon", idTag="A", reservationId=1
        )
        assert await peer.call("Dance") == {"error": "NotImplemented"}
        assert await peer.limit(10, "TxDefaultProfile") == "Accepted"
        assert len(peer.sockets) == 1
        assert bool(peer.client.schema_errors) == checked
