"""The back office's calls on their way down."""

import pytest

from controller.services.backoffice.configuration import Needs
from tests.controller.services.backoffice.rig import leased, profile, set_profile
from tests.support import until

OURS = "Energy.Active.Import.Register,Power.Active.Import,Current.Import"


async def test_a_command_reaches_the_charger_under_its_own_transaction_id(rig):
    peer = await rig.linked()
    local = int(await peer.start())
    await rig.restart()
    peer = await rig.charger(boot=False)
    await until(lambda: len(rig.backoffice.peers) == 2)
    answers = [
        await rig.backoffice.call("RemoteStopTransaction", {"transactionId": n}) for n in (7001, local)
    ]
    assert [one["status"] for one in answers] == ["Accepted", "Rejected"]
    assert peer.payloads("RemoteStopTransaction") == [{"transactionId": local}]
    peer.answers["Reset"] = "NotSupported"
    assert await rig.backoffice.call("Reset", {"type": "Soft"}) == "NotSupported"


async def test_a_profile_is_one_more_cap_and_a_clear_lifts_only_that(rig, version):
    peer = await rig.linked(version)
    name = await peer.start()
    named = {"transactionId": 7001 if version == "1.6" else name}
    assert await set_profile(rig.backoffice, profile(version, 10, "TxProfile", 101, **named)) == "Accepted"
    await leased(peer, 10)
    assert await set_profile(rig.backoffice, profile(version, 32, "TxProfile", 555, 5, **named)) == "Accepted"
    await leased(peer, 20)
    await set_profile(rig.backoffice, profile(version, 0, "TxProfile", 556, 6, **named))
    await leased(peer, 0)
    assert [(await rig.backoffice.call("ClearChargingProfile", {}))["status"] for _ in "12"] == [
        "Accepted",
        "Unknown",
    ]
    await leased(peer, 20)
    assert {(one.id, one.fields["stackLevel"]) for one in peer.profiles} == {(1, 0), (101, 0)}
    assert {} not in peer.payloads("ClearChargingProfile")
    other = {"transactionId": 9 if version == "1.6" else "other"}
    assert await set_profile(rig.backoffice, profile(version, 8, "TxProfile", **other)) == "Rejected"


async def test_a_cap_outlives_a_restart_and_follows_its_schedule(rig):
    await rig.linked("2.0.1")
    await set_profile(rig.backoffice, profile("2.0.1", [(0, 6900), (10, 8280)], unit="W"), connector=0)
    await rig.restart()
    peer = await rig.charger("2.0.1")
    await peer.start()
    await leased(peer, 12)
    assert 10 in [one.periods[0][1] for one in peer.profiles]
    await rig.backoffice.call("GetChargingProfiles", {"requestId": 4, "chargingProfile": {}})
    (report,) = await rig.backoffice.has(1, "ReportChargingProfiles")
    assert report["chargingProfile"] == [profile("2.0.1", [(0, 6900), (10, 8280)], unit="W")]


@pytest.mark.parametrize("connector", [1, None])
async def test_the_profile_in_a_remote_start_caps_that_session_alone(rig, version, connector):
    peer = await rig.linked(version)
    if version == "1.6":
        action, call, key = "RemoteStartTransaction", {"idTag": "TAG1"}, "connectorId"
    else:
        action, key = "RequestStartTransaction", "evseId"
        call = {"idToken": {"idToken": "TAG1", "type": "Central"}, "remoteStartId": 3}
    call |= {key: connector} if connector else {}
    await rig.backoffice.call(action, call | {"chargingProfile": profile(version, 8, "TxProfile")})
    assert peer.payloads(action) == [call]
    name = await peer.start()
    await leased(peer, 8)
    assert max(one.periods[0][1] for one in peer.profiles) == 8
    await peer.stop(name)
    await peer.start(age_s=1)
    await leased(peer, 20)


async def test_a_refused_remote_start_leaves_no_cap(rig):
    peer = await rig.linked()
    peer.answers["RemoteStartTransaction"] = {"status": "Rejected"}
    call = {"idTag": "TAG1", "connectorId": 1, "chargingProfile": profile("1.6", 8, "TxProfile")}
    assert await rig.backoffice.call("RemoteStartTransaction", call) == {"status": "Rejected"}
    await peer.start()
    await leased(peer, 20)


@pytest.mark.parametrize(
    ("key", "value", "sent"),
    [
        ("MeterValuesSampledData", "", OURS),
        ("metervaluessampleddata", "SoC, Current.Import", "SoC,Current.Import," + OURS.rpartition(",")[0]),
        ("SampledDataCtrlr.TxEndedMeasurands", "SoC", "SoC,Energy.Active.Import.Register"),
        ("MeterValueSampleInterval", "0", None),
        ("MeterValueSampleInterval", "900", None),
        ("SampledDataCtrlr.TxUpdatedInterval", "2", "2"),
        ("SampledDataCtrlr.Enabled", "false", None),
        ("SmartChargingCtrlr.Enabled", "false", None),
        ("AuthorizationKey", "00ff", None),
        ("SecurityCtrlr.BasicAuthPassword", "new", None),
        ("OCPPCommCtrlr.NetworkConfigurationPriority", "2", None),
        ("BackOfficeUrl", "wss://other.example", None),
        ("ClockAlignedDataInterval", "900", "900"),
        ("AuthCtrlr.LocalPreAuthorize", "true", "true"),
        ("qrcode", "text", "text"),
    ],
)
def test_which_settings_may_change(key, value, sent):
    needs = Needs(5, OURS.split(","), ["QrCode", "AuthorizationKey", "OCPPCommCtrlr"])
    assert needs.permitted(key, value) == sent


async def test_refused_settings_never_reach_the_charger(rig):
    peer = await rig.linked()
    changes = {"CentralSystemUrl": "ws://other", "HeartbeatInterval": "1", "LightIntensity": "50"}
    answers = [
        await rig.backoffice.call("ChangeConfiguration", {"key": k, "value": v}) for k, v in changes.items()
    ]
    assert [one["status"] for one in answers] == ["Rejected", "Accepted", "Accepted"]
    assert {one["key"] for one in peer.payloads("ChangeConfiguration")} & changes.keys() == {"LightIntensity"}
    await rig.backoffice.has(1, "Heartbeat")


async def test_variables_are_judged_one_by_one_and_the_network_stays(rig):
    peer = await rig.linked("2.0.1")
    entries = [
        {"component": {"name": component}, "variable": {"name": "Enabled"}, "attributeValue": "false"}
        for component in ("AuthCacheCtrlr", "SmartChargingCtrlr")
    ]
    reply = await rig.backoffice.call("SetVariables", {"setVariableData": entries})
    assert [one["attributeStatus"] for one in reply["setVariableResult"]] == ["Accepted", "Rejected"]
    assert {"setVariableData": entries[:1]} in peer.payloads("SetVariables")
    refused = {
        "SetNetworkProfile": {},
        "setnetworkprofile": {},
        "InstallCertificate": {"certificateType": "CSMSRootCertificate"},
        "CertificateSigned": {},
    }
    for action, payload in refused.items():
        assert await rig.backoffice.call(action, payload) == {"status": "Rejected"}
    assert not peer.calls(*refused)


async def test_set_up_keeps_the_back_offices_measurands(rig):
    await rig.start()
    peer = await rig.charger(settings={"MeterValuesSampledData": "Temperature"})
    changes = await until(
        lambda: [one for one in peer.payloads() if one.get("key") == "MeterValuesSampledData"]
    )
    assert changes[0]["value"] == f"Temperature,{OURS},Voltage"
