"""Transactions as real chargers report them."""

import pytest

from controller.station.core import Station
from drivers.charger import Connected, Measured, Outlet, Start, Status, StatusChanged, Stop
from drivers.clock import Now
from tests.faults.rig import MONDAY, site_of

OUTLET = Outlet("CP1", 1)
NOW = Now(MONDAY, 0)


@pytest.fixture
def station():
    station = Station(site_of([{"connectors": 2}]), NOW)
    station.fleet.notify(Connected("CP1", "1.6"), NOW)
    return station


def start(station, register_kwh=0.5, stamp="a", transaction=None, outlet=OUTLET):
    return station.fleet.start(Start(outlet, "TAG", register_kwh, stamp, None, transaction), NOW).transaction


def stop(station, transaction, register_kwh, stamp="z"):
    station.fleet.stop(Stop("CP1", transaction, register_kwh, stamp, None), NOW)


def booked(station):
    station.ledger.commit()
    sessions = reversed(list(station.ledger.sessions()))
    return [("orphan" if one.orphan else one.ended is not None, round(one.energy_kwh, 3)) for one in sessions]


def test_repeats_change_nothing(station):
    transaction = start(station)
    assert start(station) == transaction
    stop(station, transaction, 7.5)
    station.ledger.commit()
    later = start(station, 7.5, "b")
    assert start(station) == transaction != later
    stop(station, transaction, 7.5)
    stop(station, transaction, 9, "y")
    assert booked(station) == [(True, 7), (False, 0)]


@pytest.mark.parametrize(
    ("start_kwh", "readings", "stop_kwh", "energy_kwh"),
    [
        (880, [881, 883], 885, 5),
        (880, [0.4, 2], 3, 3),  # a session register after a lifetime start
        (880, [0.4, 2], 883, 3),
        (0, [("Sample.Clock", 880), 0.45, ("Sample.Clock", 880.5)], 0.9, 0.9),
        (0, [("Sample.Clock", 40), 0.45], 0.9, 0.9),
        (10, [15, 0.1, 2], 4.1, 9),  # the register restarts
        (10, [11, 0, 12], 13, 3),  # one false zero
        (10, [12], 0, 2),
    ],
)
def test_registers(station, start_kwh, readings, stop_kwh, energy_kwh):
    transaction, energies = start(station, start_kwh), [0]
    for reading in readings:
        context, register_kwh = reading if isinstance(reading, tuple) else ("Sample.Periodic", reading)
        station.fleet.notify(Measured(OUTLET, transaction, register_kwh=register_kwh, context=context), NOW)
        energies.append(booked(station)[0][1])
    stop(station, transaction, stop_kwh)
    assert booked(station) == [(True, energy_kwh)]
    assert energies == sorted(energies)
    assert energies[-1] <= energy_kwh


def test_a_stop_without_an_id_goes_to_the_one_session_that_fits(station):
    start(station, 0.5)
    start(station, 5000, outlet=Outlet("CP1", 2))
    stop(station, "-1", 0.9)
    stop(station, "-1", 0.9)
    stop(station, "-1", 0.2, "other")
    assert booked(station) == [(True, 0.4), (False, 0), ("orphan", 0)]


def test_a_stop_without_an_id_may_follow_available(station):
    start(station, 0.5)
    station.fleet.notify(StatusChanged(OUTLET, Status.AVAILABLE), NOW)
    stop(station, "-1", 0.9)
    assert booked(station) == [(True, 0.4)]


def test_one_wild_reading_is_taken_back(station):
    transaction = start(station, 5)
    for register_kwh in (6, 106, 6.5):
        station.fleet.notify(Measured(OUTLET, transaction, register_kwh=register_kwh), NOW)
    stop(station, transaction, 7)
    assert booked(station) == [(True, 2)]


def test_an_unknown_id_is_adopted_only_from_an_active_connector(station):
    station.fleet.notify(Measured(OUTLET, "7001", power_kw=0, register_kwh=100), NOW)
    assert booked(station) == []
    for register_kwh in (100, 101):
        station.fleet.notify(Measured(OUTLET, "7001", power_kw=7.2, register_kwh=register_kwh), NOW)
    stop(station, "7001", 103)
    station.fleet.notify(Measured(OUTLET, "7001", power_kw=7.2, register_kwh=104), NOW)
    assert booked(station) == [(True, 3)]


def test_readings_of_an_earlier_session_are_not_booked_to_this_one(station):
    earlier = start(station, 0)
    stop(station, earlier, 5)
    start(station, 0, "b")
    station.fleet.notify(Measured(OUTLET, earlier, register_kwh=5), NOW)
    assert booked(station) == [(True, 5), (False, 0)]


def test_a_missing_stop_is_inferred_and_a_late_one_corrects_it(station):
    first = start(station, 0)
    station.fleet.notify(Measured(OUTLET, first, register_kwh=2), NOW)
    start(station, 3, "b")
    station.fleet.notify(StatusChanged(OUTLET, Status.AVAILABLE), NOW)
    assert booked(station) == [(True, 2), (True, 0)]
    stop(station, first, 3)
    assert booked(station) == [(True, 3), (True, 0)]


def test_a_session_that_was_wrongly_inferred_to_have_ended_goes_on(station):
    transaction = start(station, 0)
    station.fleet.notify(StatusChanged(OUTLET, Status.AVAILABLE), NOW)
    station.fleet.notify(Measured(OUTLET, transaction, power_kw=7, register_kwh=1), NOW)
    assert booked(station) == [(False, 1)]


def test_a_chargers_own_ids_may_come_out_of_order_and_be_used_again(station):
    stop(station, "t-a", 4)
    start(station, 1, transaction="t-a")
    start(station, 4, "b", transaction="t-a")
    stop(station, "t-a", 9, "y")
    assert booked(station) == [(True, 3), (True, 5)]
