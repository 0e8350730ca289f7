"""Profiles over time, as the OCPP specifications combine them."""

import math
from types import SimpleNamespace

import pytest

from controller.ledger.session import Session
from controller.services.backoffice.caps import MAX_PROFILES, Caps, Installed
from drivers.charger import Outlet
from tests.controller.services.backoffice.rig import profile
from tests.drivers.ocpp.rig import T0, Memory, stamp

DAY_S = 86_400


class Bench:
    """A charger with two connectors. A session began on the first at T0."""

    def __init__(self, kind="ac"):
        sessions = {1: Session(9, "CP", 1, "9", T0, T0), 2: None}
        connectors = [SimpleNamespace(outlet=Outlet("CP", n), session=one) for n, one in sessions.items()]
        charger = SimpleNamespace(settings=SimpleNamespace(id="CP", kind=kind), connectors=connectors)
        self.published = {}
        self.caps = Caps(charger, Memory(), lambda cap: self.published.update({cap.outlet.connector: cap}))

    def install(self, wire, connector=1):
        session = 9 if wire["chargingProfilePurpose"] == "TxProfile" else None
        return self.caps.install(Installed(wire, connector, T0, session), T0)

    def amps(self, *times_s, connector=1):
        found = []
        for after_s in times_s:
            self.caps.review(T0 + after_s)
            found.append(self.published[connector].current_a if connector in self.published else None)
        return found


def absolute(start_s, kind="Absolute", **schedule):
    return {"chargingProfileKind": kind, "schedule": {"startSchedule": stamp(T0 + start_s), **schedule}}


def test_a_higher_level_rules_only_while_it_has_a_limit(version):
    bench = Bench()
    bench.install(profile(version, [(0, 16), (500, 12)]), connector=0)
    bench.install(profile(version, 25, number=2, level=1, **absolute(100, duration=100)))
    bench.install(profile(version, 8, "TxProfile", 3, validFrom=stamp(T0 + 300), validTo=stamp(T0 + 400)))
    assert bench.amps(0, 100, 200, 300, 400, 500) == [16, 25, 16, 8, 16, 12]
    assert (bench.amps(500, connector=2), len(bench.caps.installed)) == ([16], 1)


def test_a_recurring_profile_returns_each_day():
    bench = Bench()
    nightly = absolute(-3 * DAY_S, "Recurring", duration=7200)
    bench.install(
        profile(
            "1.6", [(0, 6), (3600, 10)], recurrencyKind="Daily", validTo="9999-12-31T00:00:00Z", **nightly
        )
    )
    assert bench.amps(0, 3600, 7200, DAY_S + 1) == [6, 10, None, 6]


def test_maximums_hold_beside_the_rest_in_either_unit():
    bench = Bench()
    bench.install(profile("2.1", 20, "ChargingStationMaxProfile"), connector=0)
    bench.install(profile("2.1", 11000, "ChargingStationExternalConstraints", 2, unit="W"), connector=0)
    assert (bench.published[0].current_a, bench.published[0].power_kw) == (20, 11)


def test_a_profile_replaces_one_with_its_id_or_its_place():
    bench = Bench()
    for number, level, current_a in ((1, 5, 6), (1, 0, 10), (2, 0, 16)):
        bench.install(profile("1.6", current_a, number=number, level=level))
        assert (bench.amps(0), len(bench.caps.installed)) == ([current_a], 1)


@pytest.mark.parametrize(
    ("wire", "connector", "kind"),
    [
        (profile("1.6", math.nan), 1, "ac"),
        (profile("1.6", []), 1, "ac"),
        (profile("1.6", 16, validTo="soon"), 1, "ac"),
        (profile("1.6", 16, chargingProfileKind="Recurring"), 1, "ac"),
        (profile("1.6", 16), 3, "ac"),
        (profile("1.6", 16, "ChargePointMaxProfile"), 1, "ac"),
        (profile("2.1", 16, "PriorityCharging"), 1, "ac"),
        (profile("2.1", 16, chargingProfileKind="Dynamic"), 1, "ac"),
        (profile("2.0.1", 100), 1, "dc"),
    ],
)
def test_what_cannot_be_a_cap_is_refused(wire, connector, kind):
    assert not Bench(kind).install(wire, connector)


def test_the_number_of_profiles_is_bounded():
    bench = Bench()
    taken = [bench.install(profile("1.6", 16, number=n, level=n)) for n in range(MAX_PROFILES + 1)]
    assert taken == [True] * MAX_PROFILES + [False]
