"""Profiles for chargers that are particular about them, or wrong about the time."""

from dataclasses import replace

import pytest

from drivers.charger import Connected, Lease, Measured, Outcome
from drivers.ocpp import connection
from tests.drivers.ocpp.rig import OUTLET, READ_SETTINGS, SILENT, T0, amps, lease, profile_in, stamp
from tests.support import until

POWER = [{"value": 7200, "measurand": "Power.Active.Import"}]


def takes(rule):
    def answer(payload):
        return {"status": "Accepted" if rule(profile_in(payload)) else "Rejected"}

    return {"SetChargingProfile": answer}


def advertising(key_16, key_2, value):
    return {key_16: value, f"SmartChargingCtrlr.{key_2}": value}


@pytest.mark.parametrize(
    ("said", "pin", "unit"),
    [
        ("W", None, "W"),
        ('"Power"', None, "W"),
        (" Current , Power", None, "A"),
        ("", None, "A"),
        ("W", "A", "A"),
    ],
)
async def test_the_unit_is_the_advertised_one_unless_pinned(rig, version, said, pin, unit):
    settings = advertising("chargingScheduleAllowedChargingRateUnit", "rateunit", said)
    peer = await rig.charger(version, settings=settings, limit_unit=pin)
    await rig.quiet(peer)
    await rig.server.set_limit(lease(await peer.start(), 16))
    assert (peer.profiles[0].form[0], peer.profiles[0].periods[0][1]) == (unit, 16 if unit == "A" else 11040)


async def test_a_late_word_on_the_unit_has_the_limits_sent_again(rig):
    peer = await rig.charger("1.6", {"GetConfiguration": SILENT})
    await rig.server.set_default("CP", amps(6), 3)
    keys = [{"key": "ChargingScheduleAllowedChargingRateUnit", "value": "Power"}]
    await peer.send([3, peer.calls(*READ_SETTINGS)[0][1], {"configurationKey": keys}])
    await until(lambda: len(rig.host.all(Connected)) == 2)
    await rig.server.set_default("CP", amps(6), 3)
    assert [profile.periods for profile in peer.profiles] == [[(0, 6)], [(0, 4140)]]


@pytest.mark.parametrize("form", [("W", "Absolute"), ("A", "Relative"), ("W", "Relative")])
async def test_a_refused_form_is_replaced_and_the_one_that_works_is_kept(rig, version, form):
    peer = await rig.charger(version, takes(lambda profile: profile.form == form))
    name = await peer.start()
    assert await rig.server.set_default("CP", amps(6), 3) is Outcome.ACCEPTED
    assert await rig.server.set_limit(lease(name, 16)) is Outcome.ACCEPTED
    tries = len(peer.profiles)
    assert await rig.server.set_limit(lease(name, 10)) is Outcome.ACCEPTED
    assert (len(peer.profiles), rig.host.deviations) == (tries + 1, ["profile_fallback"])


async def test_refused_tenths_become_whole_amperes(rig, version):
    peer = await rig.charger(version, takes(lambda profile: profile.periods[0][1] != 8.1))
    name = await peer.start()
    for current_a in (16.5, 8.1, 9.9):
        assert await rig.server.set_limit(lease(name, current_a)) is Outcome.ACCEPTED
    assert [profile.periods[0][1] for profile in peer.profiles] == [16.5, 8.1, 8.1, 8, 9]


async def test_a_relative_schedule_may_count_from_its_arrival(rig, version):
    peer = await rig.charger(version, profile_kind="relative", relative_from_receipt=True)
    await rig.server.set_limit(lease("7", 16))
    assert (peer.profiles[0].periods, rig.host.last(Connected).keeps_time) == ([(0, 16), (180, 6)], True)


async def test_a_passing_refusal_does_not_change_the_form(rig, version):
    verdicts = iter([False, True])
    peer = await rig.charger(version, takes(lambda _: next(verdicts)))
    assert await rig.server.set_limit(lease(await peer.start(), 16)) is Outcome.ACCEPTED
    assert (peer.profiles[0], rig.host.deviations) == (peer.profiles[1], [])


async def test_a_default_goes_to_each_connector_where_0_is_refused(rig, version):
    peer = await rig.charger(version, takes(lambda profile: profile.connector), connectors=2)
    assert await rig.server.set_default("CP", amps(6), 3) is Outcome.ACCEPTED
    await rig.quiet(peer)
    assert [(profile.connector, profile.id) for profile in peer.profiles[-2:]] == [(1, 2), (2, 3)]
    assert all(criteria["stackLevel"] > 0 for criteria in cleared(peer))


async def test_profiles_keep_their_ids_on_level_0_and_a_pause_is_a_zero_limit(rig, version):
    peer = await rig.charger(
        version, settings=advertising("ChargeProfileMaxStackLevel", "ProfileStackLevel", "3")
    )
    name = await peer.start()
    for current_a in (16, 0, 10):
        await rig.server.set_limit(lease(name, current_a))
    found = [(one.id, one.fields["stackLevel"], one.periods[0][1]) for one in peer.profiles]
    assert found == [(101, 0, 16), (101, 0, 0), (101, 0, 10)]
    assert not peer.calls("RemoteStopTransaction", "RequestStopTransaction")


async def test_in_default_only_mode_a_lease_does_not_outlive_its_session(rig, version):
    peer = await rig.charger(version, default_profiles_only=True, skip_setup=["clear_profiles"])
    await rig.server.set_default("CP", amps(6), 3)
    name = await peer.start()
    await rig.server.set_limit(lease(name, 16))
    live = peer.profiles[1]
    assert (live.connector, live.fields["chargingProfilePurpose"]) == (1, "TxDefaultProfile")
    assert "transactionId" not in live.fields
    await peer.stop(name)
    (clear,) = await until(lambda: peer.payloads("ClearChargingProfile"))
    assert list(clear.values()) == [live.id]


def cleared(peer):
    return [one.get("chargingProfileCriteria", one) for one in peer.payloads("ClearChargingProfile")]


async def test_clearing_comes_after_the_default_and_matches_nothing_of_ours(rig, version):
    peer = await rig.charger(
        version, settings=advertising("ChargeProfileMaxStackLevel", "ProfileStackLevel", "2")
    )
    await rig.server.set_limit(lease("7", 16))
    await rig.quiet(peer)
    assert cleared(peer) == []
    for _ in range(3):
        await rig.server.set_default("CP", amps(6), 3)
        await rig.quiet(peer)
    assert [tuple(criteria.values()) for criteria in cleared(peer)] == [
        ("TxDefaultProfile", 1),
        ("TxDefaultProfile", 2),
        ("TxDefaultProfile", 0, 1),
        ("TxProfile", 1),
        ("TxProfile", 2),
    ]
    assert len(peer.profiles) == 2  # the unchanged default was written once


async def test_our_profiles_are_restored_after_anything_was_cleared(rig):
    peer = await rig.charger("1.6", {"ClearChargingProfile": {"status": "Accepted"}})
    await rig.server.set_default("CP", amps(6), 3)
    await until(lambda: len(rig.host.all(Connected)) == 2)
    assert peer.calls()[-1][3] == peer.payloads("SetChargingProfile")[0]


@pytest.mark.parametrize(
    ("most", "periods"), [("3", [(0, 16), (240, 0), (270, 6)]), ("2", [(0, 16), (240, 0)]), ("1", [(0, 16)])]
)
async def test_the_advertised_number_of_periods_holds(rig, most, periods):
    peer = await rig.charger(settings={"ChargingScheduleMaxPeriods": most})
    await rig.quiet(peer)
    await rig.server.set_limit(Lease(OUTLET, await peer.start(), (amps(16), amps(0, 180), amps(6, 210)), 3))
    assert (peer.profiles[0].periods, rig.host.last(Connected).keeps_time) == (periods, most != "1")


async def test_a_relative_schedule_counts_from_the_start_of_the_transaction(rig, version):
    peer = await rig.charger(version, profile_kind="relative")
    await peer.status("Available")
    name = await peer.start(age_s=100)
    rig.clock.advance(500)
    await rig.server.set_limit(lease(name, 16))
    assert (peer.profiles[0].periods, rig.host.last(Connected).keeps_time) == ([(0, 16), (780, 6)], True)


async def test_a_relative_schedule_with_an_unknown_start_cannot_expire(rig, version):
    peer = await rig.charger(version, profile_kind="relative")
    await peer.meter(POWER, "7")
    await rig.server.set_limit(lease("7", 16))
    assert (peer.profiles[0].periods, rig.host.last(Connected).keeps_time) == ([(0, 16)], False)
    await peer.stop("7")
    assert rig.host.last(Connected).keeps_time


@pytest.mark.parametrize("error_s", [-400, 400, -45, 86400 * 400, 100 - T0])
async def test_a_wrong_clock_is_avoided_until_measured_and_then_corrected(rig, version, error_s):
    peer = await rig.charger(version)
    peer.clock_error_s = error_s
    name = await peer.start()
    await rig.server.set_limit(lease(name, 16))
    assert (peer.profiles[-1].form[1], peer.profiles[-1].periods) == ("Relative", [(0, 16), (180, 6)])

    rig.clock.advance(10)
    prompts = len(rig.host.all(Connected))
    await peer.meter(POWER, name)
    assert rig.host.last(Measured).live
    assert (len(rig.host.all(Connected)), rig.host.deviations) == (prompts + 1, ["clock_offset"])
    await rig.server.set_limit(lease(name, 16))
    assert [peer.profiles[-1].limit_at(peer.now() + after_s) for after_s in (0, 179, 180)] == [16, 16, 6]
    assert all(event.keeps_time for event in rig.host.all(Connected))
    await peer.stop(name)
    assert rig.host.stops[0].at == T0 + 10


async def test_a_wrong_clock_that_takes_only_absolute_schedules_is_covered(rig, version):
    peer = await rig.charger(version, profile_kind="absolute")
    peer.clock_error_s = -400
    await rig.server.set_limit(lease(await peer.start(), 16))
    assert peer.profiles[-1].limit_at(peer.now()) == peer.profiles[-1].limit_at(T0) == 16
    assert not rig.host.last(Connected).keeps_time


@pytest.mark.parametrize("fixed", [0, T0 - 400 * 86400, T0 + 86400])
async def test_a_fixed_timestamp_gets_a_full_lease_at_once_and_live_readings(rig, version, fixed):
    peer = await rig.charger(version)
    peer.now = lambda: fixed
    await peer.status("Available")
    name = await peer.start()
    for age_s in (0, 5, 10):
        await rig.server.set_limit(lease(name, 16))
        assert peer.profiles[-1].periods == [(0, 16), (age_s + 180, 6)]
        await peer.meter(POWER, name)
        rig.clock.advance(5)
    assert all(event.live for event in rig.host.all(Measured))
    assert all(event.keeps_time for event in rig.host.all(Connected))


async def test_a_clock_that_stopped_before_the_start_does_not_stretch_the_lease(rig, version):
    peer = await rig.charger(version)
    peer.now = lambda: T0
    await peer.status("Available")
    rig.clock.advance(500)
    name = await peer.start()
    rig.clock.advance(10)
    await peer.meter(POWER, name)
    await rig.server.set_limit(lease(name, 16))
    assert (peer.profiles[-1].periods, rig.host.last(Measured).live) == ([(0, 16), (190, 6)], True)


async def restarted(rig, version, monkeypatch, **link):
    """The charger, back on a new server without having booted."""
    monkeypatch.setattr(connection, "BOOT_GRACE_S", 0)
    await rig.server.close()
    await rig.serve(**link)
    rig.host.events.clear()
    peer = await rig.dial(version, dict.fromkeys(READ_SETTINGS, "NotSupported"))
    await until(lambda: rig.host.all(Connected))
    return peer


@pytest.mark.parametrize("error_s", [3600, -3600])
async def test_a_relative_lease_still_ends_after_a_restart(rig, version, monkeypatch, error_s):
    name = await (await rig.charger(version)).start()
    rig.clock.advance(500)
    peer = await restarted(rig, version, monkeypatch)
    peer.clock_error_s = error_s
    await peer.meter(POWER, name)
    await rig.server.set_limit(replace(lease(name, 16), age_s=500))
    assert (peer.profiles[-1].periods, rig.host.last(Connected).keeps_time) == ([(0, 16), (680, 6)], True)


async def test_the_wait_for_the_power_path_is_remembered_across_a_restart(rig, monkeypatch):
    peer = await rig.charger("2.0.1")
    await peer.event("Started", "t", "EVConnected", evse={"id": 1})
    rig.clock.advance(200)
    await peer.event("Updated", "t", "Charging")
    rig.clock.advance(300)
    peer = await restarted(rig, "2.0.1", monkeypatch, profile_kind="relative")
    await rig.server.set_limit(replace(lease("t", 16), age_s=500))
    assert peer.profiles[-1].periods == [(0, 16), (480, 6)]


async def test_an_age_from_before_a_boot_is_not_trusted(rig, version):
    peer = await rig.charger(version, profile_kind="relative")
    await rig.server.set_limit(replace(lease("7", 16), age_s=500))
    assert (peer.profiles[-1].periods, rig.host.last(Connected).keeps_time) == ([(0, 16)], False)


async def test_capabilities_outlive_a_restart(rig, version, monkeypatch):
    settings = advertising("ChargingScheduleAllowedChargingRateUnit", "RateUnit", "W")
    await rig.quiet(await rig.charger(version, settings=settings))
    peer = await restarted(rig, version, monkeypatch)
    await rig.server.set_default("CP", amps(6), 3)
    assert peer.profiles[0].periods == [(0, 4140)]


@pytest.mark.parametrize(("phases", "parts"), [(3, [-10, -10, -10]), (2, [-10, -10, 0]), (1, [-10])])
async def test_discharge_in_amperes_names_each_phase(rig, phases, parts):
    peer = await rig.charger("2.1")
    await rig.server.set_limit(replace(lease(await peer.start(), -10), phases=phases))
    period = peer.profiles[0].schedule["chargingSchedulePeriod"][0]
    for field in ("setpoint", "dischargeLimit"):
        assert [value for key, value in period.items() if key.startswith(field)] == parts


@pytest.mark.parametrize("error_s", [3600, -5 * 3600])
async def test_local_time_labelled_as_utc_gets_a_schedule_that_needs_no_clock(rig, version, error_s):
    peer = await rig.charger(version)
    peer.clock_error_s = error_s
    name = await peer.start()
    rig.clock.advance(10)
    await peer.meter(POWER, name)
    await rig.server.set_limit(lease(name, 16))
    assert (peer.profiles[0].form[1], peer.profiles[0].periods) == ("Relative", [(0, 16), (190, 6)])


async def test_a_2_x_charger_is_asked_for_its_time(rig):
    peer = await rig.charger("2.0.1", settings={"ClockCtrlr.DateTime": stamp(T0 - 400)})
    await rig.quiet(peer)
    await rig.server.set_limit(lease("t", 16))
    assert [peer.profiles[0].limit_at(T0 - 400 + after_s) for after_s in (179, 180)] == [16, 6]


async def test_a_replay_is_history_and_not_a_clock_error(rig, version):
    peer = await rig.charger(version)
    await peer.status("Available")
    name = await peer.start(age_s=3600)
    for age_s in (3000, 2990, 1000, 0):
        rig.clock.advance(5)
        await peer.meter(POWER, name, age_s=age_s)
        await rig.server.set_limit(lease(name, 16))
        assert [peer.profiles[-1].limit_at(peer.now() + after_s) for after_s in (179, 180)] == [16, 6]
    assert [event.live for event in rig.host.all(Measured)][-4:] == [False, False, False, True]
    assert (rig.host.starts[0].at, rig.host.deviations, len(rig.host.all(Connected))) == (T0 - 3600, [], 1)


async def test_a_step_of_our_clock_moves_no_lease_until_the_charger_follows(rig, version):
    peer = await rig.charger(version)
    name = await peer.start()
    rig.clock.step(-1000)
    await rig.server.set_limit(lease(name, 16))
    assert [peer.profiles[-1].limit_at(T0 + after_s) for after_s in (179, 180)] == [16, 6]
    await peer.call("Heartbeat", {})
    assert not rig.host.last(Connected).keeps_time
    await peer.meter(POWER, name)
    await rig.server.set_limit(lease(name, 16))
    assert [peer.profiles[-1].limit_at(T0 - 1000 + after_s) for after_s in (179, 180)] == [16, 6]
    assert rig.host.last(Connected).keeps_time


async def test_the_default_is_in_force_on_a_clock_that_was_never_set(rig, version):
    peer = await rig.charger(version)
    await rig.server.set_default("CP", amps(6), 3)
    await peer.status("Available", timestamp="1970-01-01T00:00:03Z")
    assert len(rig.host.all(Connected)) == 2
    await rig.server.set_default("CP", amps(6), 3)
    assert peer.profiles[-1].limit_at(3) == 6


async def test_no_discharge_is_ordered_that_might_not_end_on_time(rig):
    peer = await rig.charger("2.1", profile_kind="relative")
    await rig.server.set_limit(lease("unknown", -10))
    assert peer.profiles[0].schedule["chargingSchedulePeriod"] == [{"startPeriod": 0, "limit": 0}]
