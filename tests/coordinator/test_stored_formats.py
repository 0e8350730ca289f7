"""The coordinator's two databases, as format 1 wrote them."""

import sqlite3
from contextlib import closing
from pathlib import Path

from pytest import approx

from coordinator.daemon import Coordinator
from coordinator.routing.billing import Entry
from coordinator.routing.reservation import Handover
from coordinator.routing.store import US
from coordinator.settings.file import FeederFile
from coordinator.stations.settlement import Row
from tests.controller.services.reservations.rig import NOON, HandClock


def opened(folder):
    for name, dump in (("coordinator", "format1.sql"), ("routing", "routing/format1.sql")):
        with closing(sqlite3.connect(folder / f"{name}.sqlite")) as database:
            database.executescript((Path(__file__).parent / dump).read_text())
    settings = FeederFile(
        feeder={"network": "ieee33", "data_dir": folder},
        feeds={"price": {"topic": "price"}},
        routing={"price_per_kwh": 1},
        stations=[{"id": "A", "bus": 2, "import_limit_kw": 100}],
    )
    return Coordinator(settings, HandClock())


def test_the_settlement_bands_feeds_and_tasks_open_whole(tmp_path):
    coordinator = opened(tmp_path)
    assert list(coordinator.settlement.rows()) == [Row("A", NOON, 4, 0.125, 5, 6, 0.25)]
    issued = coordinator.registry.stations["A"].issued
    assert (issued.serial, issued.settled, issued.default_kw) == (3, True, (10, 5))
    assert [(one.edges, one.import_kw, one.export_kw) for one in issued.leases] == [
        ([NOON, NOON + 900], [30], [5])
    ]
    assert coordinator.feeds.series["price"].at(NOON) == 0.25
    task = coordinator.tasks.tasks["cap"]
    assert (task.parts["A"].import_limit_kw, task.reports["A"].state) == (12, "running")


def test_reservations_and_their_ledger_open_whole(tmp_path):
    routing = opened(tmp_path).routing
    (hold,) = routing.bookings.holds("A")
    assert (hold.id, hold.tag, hold.bay, hold.start, hold.energy_kwh) == (
        "r1",
        "CARD",
        "CP1/1",
        NOON,
        approx(36),
    )
    assert routing.bookings.bill(routing.bookings.reservations["r1"]) == (8, 8 * 0.5 + 2 * 0.25)
    assert routing.store.handovers == [Handover("h1", "taxis", "peer", NOON, "held")]
    assert routing.store.latest(10) == [(Entry("r0", US, "peer", 10_000, 5_000_000, 1_000_000), NOON - 60)]
