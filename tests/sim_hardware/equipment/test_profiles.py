"""What a charger makes of its profiles, as tables of seconds and amperes."""

import pytest

from sim_hardware.ocpp.schedules import read_profile
from sim_hardware.site.faults import Quirk
from sim_hardware.site.plant import ChargerSpec, Plant
from sim_hardware.site.settings import Simulation
from sim_hardware.world.core import World
from tests.sim_hardware.rig import EMPTY, NOON, big_car, stamp

TX, DEFAULT, MAXIMUM = "TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"


def profile(purpose, limits, level=0, connector=None, start=0, unit="A", schedule=None, period=None, **more):
    limits = limits if isinstance(limits, dict) else {0: limits}
    connector = int(purpose == TX) if connector is None else connector
    periods = [{"startPeriod": at, "limit": limit} | (period or {}) for at, limit in limits.items()]
    begin = {} if start is None else {"startSchedule": stamp(NOON + start)}
    wire = {
        "chargingProfileId": 100 * [TX, DEFAULT, MAXIMUM].index(purpose) + 10 * level + connector,
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Relative" if start is None else "Absolute",
        "chargingSchedule": {"chargingRateUnit": unit, "chargingSchedulePeriod": periods}
        | begin
        | (schedule or {}),
    }
    return read_profile(connector, wire | more)


def charging(*quirks):
    """A transaction that began 100 s before noon."""
    world = World(Plant(chargers=(ChargerSpec("A", connectors=2),)), Simulation(**EMPTY), NOON - 100)
    charger = world.chargers["A"]
    for quirk in quirks:
        charger.set_quirk(Quirk(quirk))
    charger.connectors[1].plug(big_car(reaction_s=0, departure=NOON + 1e6, capacity_kwh=1e5))
    world.advance(NOON)
    return charger


def drawn(charger, seconds):
    charger.world.advance(NOON + seconds)
    return round(charger.connectors[1].currents_a[0], 3)


RULES = {
    "none": ([], {0: 32}),
    "a lease ends on its last period": ([profile(TX, {0: 20, 60: 6})], {0: 20, 59.9: 20, 60: 6, 9999: 6}),
    "a transaction's beats a lower default": ([profile(DEFAULT, 6, level=5), profile(TX, 20)], {0: 20}),
    "the maximum caps both": ([profile(TX, 20), profile(MAXIMUM, {0: 10, 50: 30})], {0: 10, 50: 20}),
    "a connector's default beats the charger's": (
        [profile(DEFAULT, 8, connector=1), profile(DEFAULT, 9, 1)],
        {0: 8},
    ),
    "another connector's does not apply": ([profile(DEFAULT, 8, connector=2)], {0: 32}),
    "the higher level leads for its duration": (
        [profile(TX, 10), profile(TX, 25, level=1, schedule={"duration": 30})],
        {0: 25, 30: 10},
    ),
    "the same level replaces": (
        [profile(TX, 10), profile(TX, 12, start=20, chargingProfileId=77)],
        {0: 32, 20: 12},
    ),
    "relative counts from the transaction": ([profile(TX, {0: 20, 130: 7}, start=None)], {29: 20, 30: 7}),
    "validity": (
        [profile(DEFAULT, 8, validFrom=stamp(NOON + 10), validTo=stamp(NOON + 20))],
        {0: 32, 10: 8, 20: 32},
    ),
    "daily": (
        [
            profile(
                DEFAULT, 8, schedule={"duration": 60}, chargingProfileKind="Recurring", recurrencyKind="Daily"
            )
        ],
        {0: 8, 60: 32, 86399: 32, 86400: 8, 86460: 32},
    ),
    "watts are for three phases": ([profile(TX, 6900, unit="W")], {0: 10}),
    "or for as many as are named": ([profile(TX, 4600, unit="W", period={"numberPhases": 1})], {0: 20}),
}


@pytest.mark.parametrize("rule", RULES)
def test_composition(rule):
    profiles, expected = RULES[rule]
    charger = charging()
    assert all(map(charger.set_profile, profiles))
    assert {seconds: drawn(charger, seconds) for seconds in expected} == expected


@pytest.mark.parametrize(("start", "ends_s"), [(0, 20), (None, 60)])
def test_only_absolute_schedules_trust_the_chargers_clock(start, ends_s):
    charger = charging()
    charger.set_clock(40)
    charger.set_profile(profile(TX, {0: 20, 160 if start is None else 60: 6}, start=start))
    assert [drawn(charger, ends_s - 1), drawn(charger, ends_s)] == [20, 6]


def test_connectors_share_the_maximum_and_a_transactions_profile_ends_with_it():
    charger = charging()
    charger.set_profile(profile(MAXIMUM, 30))
    charger.set_profile(profile(TX, 25))
    charger.connectors[2].plug(big_car())
    assert drawn(charger, 5) == 15
    charger.connectors[1].unplug()
    assert [one.purpose for one in charger.profiles.held] == ["maximum"]
    assert charger.connectors[2].offered.current_a == 30


@pytest.mark.parametrize(
    "bad",
    [
        profile(TX, 10, connector=2),
        profile(TX, 10, connector=0),
        profile(TX, 10, transactionId=5),
        profile(DEFAULT, 10, connector=3),
        profile(MAXIMUM, 10, connector=1),
        profile(DEFAULT, -1),
        profile(DEFAULT, {5: 10}),
        profile(DEFAULT, {0: 10, 9: 8, 4: 6}),
        profile(DEFAULT, 10, level=9),
    ],
)
def test_profiles_against_the_rules_are_rejected(bad):
    assert not charging().set_profile(bad)


REFUSED = {
    "rejects_top_stack_level": profile(TX, 10, level=8),
    "absolute_only": profile(TX, 10, start=None),
    "relative_only": profile(TX, 10),
    "no_relative_maximum": profile(MAXIMUM, 10, start=None),
    "needs_transaction_id": profile(TX, 10),
    "rejects_decimals": profile(TX, 21.4),
    "small_profile_store": profile(TX, {0: 9, 1: 8, 2: 7, 3: 6}),
}
#: The profiles, then the current without and with the quirk.
MISREAD = {
    "amps_only": ([profile(TX, 6900, unit="W")], 10, 32),
    "watts_only": ([profile(TX, 10)], 10, 32),
    "relative_from_receipt": ([profile(TX, {0: 20, 50: 6}, start=None)], 6, 20),
    "default_misses_running": ([profile(DEFAULT, 10)], 10, 32),
    "ignores_station_maximum": ([profile(MAXIMUM, 10)], 10, 32),
    "ignores_limits": ([profile(TX, 0)], 0, 32),
    "leftover_profile": ([profile(DEFAULT, 6)], 6, 16),
    "ignores_number_phases": ([profile(TX, 6900, unit="W", period={"numberPhases": 1})], 30, 10),
    "resumes_at_full": ([profile(TX, 0), profile(TX, 6)], 6, 32),
    "car_falls_asleep": (
        [profile(TX, 0), profile(TX, 0), profile(TX, 0), profile(TX, 0), profile(TX, 8)],
        8,
        0,
    ),
}


@pytest.mark.parametrize("quirk", REFUSED)
def test_quirks_that_refuse_a_good_profile(quirk):
    assert charging().set_profile(REFUSED[quirk])
    assert not charging(quirk).set_profile(REFUSED[quirk])


@pytest.mark.parametrize("quirk", MISREAD)
def test_quirks_that_accept_a_profile_and_do_something_else(quirk):
    profiles, *expected = MISREAD[quirk]
    for charger, current_a in zip((charging(), charging(quirk)), expected, strict=True):
        for index, one in enumerate(profiles, 1):
            assert charger.set_profile(one)
            last_a = drawn(charger, 40 * index)
        assert last_a == current_a


@pytest.mark.parametrize("on", [False, True])
def test_quirks_around_transactions_and_reboots(on):
    charger = charging(*["stuck_finishing", "zero_ends_session", "forgets_on_reboot"] * on)
    first, second = charger.connectors.values()
    first.stop("Remote")
    assert first.start() != on
    charger.set_profile(profile(DEFAULT, 0))
    second.plug(big_car())
    assert second.status == ("finishing" if on else "suspended_evse")
    charger.reboot()
    assert len(charger.profiles.held) == (0 if on else 1)
