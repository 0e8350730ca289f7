"""The values in the ledger's state table, as format 1 wrote them. Never regenerate format1_state.json."""

import json
from pathlib import Path
from unittest.mock import AsyncMock

import pytest

from controller.daemon import StationDaemon
from controller.services.demand_response.settlement import outcome_of
from controller.site.file import Site
from controller.web.phones import Claims
from drivers.charger import Outlet
from drivers.clock import iso
from drivers.mqtt.tasks import Order
from drivers.ocpp.state import Capabilities, ChargerState
from tests.controller.services.demand_response.rig import METER, RECRUITMENT
from tests.controller.services.reservations.rig import NOON, HandClock

STATE = Path(__file__).with_name("format1_state.json")


def open_daemon(folder, clock):
    """It is never run, so it connects to nothing."""
    site = Site(
        site={"id": "yard", "max_current_a": 100, "data_dir": folder},
        meter=METER | {"worst_case_load_kw": 1},
        chargers=[{"id": "CP"}],
        backoffice={"url": "ws://127.0.0.1:1/ocpp"},
        mqtt={"broker": "127.0.0.1:1"},
        coordination={"default_import_kw": 40},
        feeds={"load": {"topic": "load"}},
        demand_response={"recruitment": RECRUITMENT, "openadr": {"url": "http://127.0.0.1:1"}},
    )
    return StationDaemon(site, clock)


async def close(daemon):
    await daemon.backoffice.close()
    daemon.station.ledger.commit()
    daemon.station.ledger.close()


@pytest.fixture
async def daemon(tmp_path):
    before = open_daemon(tmp_path, HandClock())
    for key, value in json.loads(STATE.read_text()).items():
        before.station.ledger.put(key, value)
    await close(before)
    after = open_daemon(tmp_path, HandClock())
    yield after
    await close(after)


async def test_the_back_offices_caps_boot_and_authorizations(daemon):
    relay = daemon.backoffice.relays["CP"]
    assert [one.profile.limits for one in relay.caps.installed] == [(10,)]
    assert (relay.registration.due("1.6"), relay.registration.heartbeat_s) == (None, 120)
    assert relay.registration.again()
    assert daemon.backoffice.authorizations.about(relay.account, "CARD", NOON + 60) is True


async def test_bands_and_series(daemon):
    band, series = daemon.coordination.band, daemon.station.series
    assert (band.award.serial, band.award.max_import_kw, band.day_ahead.import_kw) == (3, [30], [16])
    for name in ("price", "load"):
        assert (series[name].at(NOON), series[name].at(NOON + 900)) == (0.25, None)


async def test_tasks_recruits_and_bookings(daemon):
    task_list, recruiter = daemon.response.task_list, daemon.response.recruiter
    states = {name: task.state(NOON) for name, task in task_list.tasks.items()}
    assert states == {"past": "done", "cap": "running", "later": "scheduled"}
    assert outcome_of(task_list.tasks["past"], NOON).income == 0.75
    repeat = Order(id="cap", kind="cap", end=iso(NOON + 3600), import_limit_kw=12)
    assert task_list.submit(repeat, "rest", daemon.clock.now()) == (task_list.tasks["cap"], False)
    settled, expected = recruiter.recruits.all.values()
    assert (settled.payment, expected.state, recruiter.curves["peak_shaving"].drivers) == (
        0.25,
        "expected",
        2,
    )
    booking = recruiter.recruits.booking(expected)
    assert (booking.tag, booking.outlet, booking.start) == ("CARD", Outlet("CP", 1), NOON + 3600)


async def test_openadr_keeps_its_start_and_does_not_report_again(daemon):
    wire = {
        "id": "e1",
        "programID": "p",
        "intervalPeriod": {"start": "0001-01-01", "duration": "PT10M"},
        "intervals": [{"payloads": []}],
        "reportDescriptors": [{"payloadType": "USAGE"}],
    }
    server = AsyncMock(**{"programs.return_value": [], "events.return_value": [wire]})
    daemon.clock.advance(30)
    await daemon.response.services["OpenADR"].__self__.poll(server)
    assert not server.report.called
    assert list(daemon.station.ledger.get("openadr:anchors").values()) == [NOON - 600]
    assert "openadr:events" not in dict(daemon.station.alarms)


async def test_tags_printed_codes_and_what_is_known_of_a_charger(daemon):
    station, site = daemon.station, daemon.station.site
    assert station.fleet.tags.allows("STAFF", NOON)
    assert Claims(station, daemon.clock).code(Outlet("CP", 1)) == "ESesA01lQooMkMvWi9Z6"
    charger = ChargerState(site.chargers[0], site.ocpp, daemon, daemon.clock, station.ledger)
    assert (charger.capabilities, charger.lags_s) == (Capabilities(("W",), 3, 8, False), {"t1": 2})
    assert charger.clock_is_doubtful()
