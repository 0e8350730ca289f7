"""Transactions, statuses and charging needs in OCPP 2.x."""

import pytest

from drivers.charger import Connected, Identified, Measured, NeedsReported, Outlet, Status, StatusChanged
from tests.drivers.ocpp.rig import OUTLET, T0, lease, stamp
from tests.support import until

POWER = [{"value": 7200, "measurand": "Power.Active.Import"}]
TOKEN = {"idToken": "TAG1", "type": "ISO14443"}


@pytest.fixture(params=["2.0.1", "2.1"])
async def peer(rig, request):
    return await rig.charger(request.param, connectors=2)


def statuses(rig):
    return [event.status for event in rig.host.all(StatusChanged)]


async def test_the_evse_and_the_state_are_remembered(rig, peer):
    await peer.event("Started", "t", "EVConnected", evse={"id": 2})
    await peer.event("Updated", "t", "Charging", idToken=TOKEN)
    await peer.status("Occupied", 2)
    await peer.event("Updated", "t", None, POWER)
    assert rig.host.last(Measured) == Measured(Outlet("CP", 2), "t", power_kw=7.2)
    await peer.event("Updated", "t", "SuspendedEV")
    await peer.event("Ended", "t")
    await peer.status("Available", 2)
    assert statuses(rig) == ["preparing", "charging", "charging", "suspended_ev", "finishing", "available"]
    assert rig.host.all(Identified) == [Identified(Outlet("CP", 2), "t", "TAG1")]


async def test_a_start_waits_for_its_evse(rig, peer):
    await peer.event("Started", "t", idToken=TOKEN)
    assert rig.host.starts == []
    rig.clock.advance(20)
    await peer.event("Updated", "t", "Charging", evse={"id": 2})
    (start,) = rig.host.starts
    assert (start.outlet.connector, start.tag, start.at) == (2, "TAG1", T0)


async def test_repeats_are_dropped_and_old_events_leave_the_present_alone(rig, peer):
    await peer.event("Started", "t", "Charging", evse={"id": 1}, seqNo=0)
    rig.clock.advance(10)
    for _ in range(2):
        await peer.event("Updated", "t", None, POWER, seqNo=4)
    await peer.event("Updated", "t", "SuspendedEV", POWER, age_s=1, seqNo=3)
    await peer.event("Updated", "t", None, POWER, seqNo=5, offline=True)
    assert [event.live for event in rig.host.all(Measured) if event.power_kw] == [True, False, False]
    assert statuses(rig) == ["charging"]


async def test_a_state_from_the_offline_queue_shows_with_the_next_live_event(rig, peer):
    name = await peer.start()
    await peer.event("Updated", name, "SuspendedEV", offline=True)
    assert statuses(rig) == ["charging"]
    await peer.meter(POWER, name)
    assert statuses(rig) == ["charging", "suspended_ev"]


async def test_ended_is_final(rig, peer):
    await peer.event("Ended", "t", None, [{"value": 900}], evse={"id": 1}, seqNo=5)
    await peer.event("Started", "t", "Charging", age_s=60, evse={"id": 1}, seqNo=0)
    await peer.event("Updated", "t", "Charging", POWER, seqNo=6)
    assert (len(rig.host.starts), rig.host.stops[-1].register_kwh) == (1, pytest.approx(0.9))
    assert len(rig.host.stops) == 2  # again after the late start, which is thereby booked and closed
    assert Status.CHARGING not in statuses(rig)
    assert not any(event.live for event in rig.host.all(Measured))


async def test_an_id_may_be_used_again_after_a_reboot(rig, peer):
    await peer.event("Started", "t", "Charging", evse={"id": 1}, seqNo=0)
    await peer.event("Ended", "t", seqNo=9)
    rig.clock.advance(60)
    await rig.boot(peer)
    await peer.event("Started", "t", "Charging", POWER, evse={"id": 2}, seqNo=0)
    assert rig.host.last(Measured) == Measured(Outlet("CP", 2), "t", power_kw=7.2)
    assert len(rig.host.stops) == 1


async def test_a_transaction_from_before_our_restart_is_offered_for_adoption(rig, peer):
    await peer.event("Updated", "t", "Charging", evse={"id": 2})
    assert (rig.host.last(Measured), statuses(rig)) == (Measured(Outlet("CP", 2), "t"), ["charging"])
    await rig.server.set_limit(lease("u", 8))  # only the host knows where this one runs
    await peer.event("Updated", "u", None, POWER)
    assert (rig.host.last(Measured).outlet, rig.host.starts) == (OUTLET, [])


@pytest.mark.parametrize("ongoing", [True, False])
async def test_available_during_a_transaction_is_believed_only_if_that_has_ended(rig, peer, ongoing):
    peer.answers["GetTransactionStatus"] = {"ongoingIndicator": ongoing, "messagesInQueue": False}
    await peer.start()
    await peer.status("Available")
    await until(lambda: peer.calls("GetTransactionStatus"))
    await rig.quiet(peer)
    assert statuses(rig) == ["charging"] + ["available"] * (not ongoing)


async def test_evse_0_is_the_station_and_a_fault_outlasts_readings(rig, peer):
    name = await peer.start()
    await peer.status("Available", 0)
    await peer.status("Faulted")
    await peer.meter(POWER, name)
    assert rig.host.all(StatusChanged)[1:] == [
        StatusChanged(Outlet("CP", 0), Status.AVAILABLE),
        StatusChanged(OUTLET, Status.FAULTED),
    ]


async def test_a_status_may_come_as_an_event(rig, peer):
    component = {"name": "Connector", "evse": {"id": 2, "connectorId": 1}}
    event = {"component": component, "variable": {"name": "AvailabilityState"}, "actualValue": "Reserved"}
    await peer.call("NotifyEvent", {"eventData": [event]})
    assert rig.host.last(StatusChanged) == StatusChanged(Outlet("CP", 2), Status.RESERVED)


@pytest.mark.parametrize(
    ("needs", "expected"),
    [
        ({"acChargingParameters": {"energyAmount": 20000}}, {"energy_kwh": 20}),
        (
            {"dcChargingParameters": {"stateOfCharge": 40, "evEnergyCapacity": 60000, "evMaxPower": 90000}},
            {"soc": 0.4, "capacity_kwh": 60, "max_kw": 90},
        ),
        (
            {
                "v2xChargingParameters": {"evTargetEnergyRequest": -500, "maxChargePower": 11000}
                | {f"maxDischargePower{phase}": 3000 for phase in ("", "_L2", "_L3")}
            },
            {"energy_kwh": 0, "max_kw": 11, "discharge_kw": 9},
        ),
    ],
)
async def test_what_the_car_needs(rig, peer, needs, expected):
    needs = needs | {"departureTime": stamp(T0 + 7200)}
    assert await peer.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs}) == {
        "status": "Accepted"
    }
    assert rig.host.last(NeedsReported) == NeedsReported(OUTLET, departure=T0 + 7200, **expected)
    assert len(rig.host.all(Connected)) == 2  # "Accepted" promises a profile


async def test_the_new_frame_types_of_2_1_get_no_reply(rig):
    peer = await rig.charger("2.1", settings={"V2XChargingCtrlr.Enabled": "false"})
    await peer.send([6, "s", "NotifyPeriodicEventStream", {"id": 1}])
    await peer.send([5, "m1", "FormatViolation", "", {}])
    await rig.quiet(peer)
    assert [frame[1] for frame in peer.frames if frame[1] in ("s", "m1")] == ["m1"]  # the boot's reply
    assert (rig.host.deviations, rig.host.last(Connected).can_discharge) == (["result_refused"], False)
