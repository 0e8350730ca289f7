"""The coordinator's SQLite file: each station's quarter-hours, and the bands that it may still hold."""

import csv
import json
import math
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from drivers.clock import QUARTER_S, iso
from drivers.database import connect
from drivers.errors import InputError
from drivers.files.export import inert
from drivers.mqtt.coordination import Award, Schedule

FILE_NAME = "coordinator.sqlite"
#: Per station: a little over two years.
MOST_QUARTERS = 75_000
#: Never edit a released entry.
_MIGRATIONS = (
    """
    CREATE TABLE quarters (
        station TEXT NOT NULL, start REAL NOT NULL, day_ahead_kwh REAL, day_ahead_price REAL,
        agreed_kwh REAL, price REAL, last_kwh REAL, last_price REAL, metered_kwh REAL,
        PRIMARY KEY (station, start)) WITHOUT ROWID;
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
)
# An award replaces only the part of a quarter-hour that is still to come.
_AGREE = """
    INSERT INTO quarters (station, start, agreed_kwh, price, last_kwh, last_price)
    VALUES (?1, ?2, ?3, ?4, ?3, ?4)
    ON CONFLICT DO UPDATE SET
        agreed_kwh = coalesce(agreed_kwh + (?3 - last_kwh) * ?5, ?3), last_kwh = ?3,
        price = coalesce(price + (?4 - last_price) * ?5, ?4), last_price = ?4"""
_PLAN = """
    INSERT INTO quarters (station, start, day_ahead_kwh, day_ahead_price) VALUES (?1, ?2, ?3, ?4)
    ON CONFLICT DO UPDATE SET day_ahead_kwh = ?3, day_ahead_price = ?4"""
# The first report of a quarter-hour stands.
_METER = """
    INSERT INTO quarters (station, start, metered_kwh) VALUES (?1, ?2, ?3)
    ON CONFLICT DO UPDATE SET metered_kwh = coalesce(metered_kwh, ?3)"""
_PRUNE = """
    DELETE FROM quarters WHERE station = ?1 AND start <= (
        SELECT start FROM quarters WHERE station = ?1 ORDER BY start DESC LIMIT 1 OFFSET ?2)"""


class Row(NamedTuple):
    """None is unknown: nothing was agreed, or nothing was reported."""

    station: str
    start: float
    day_ahead_kwh: float | None
    day_ahead_price_per_kwh: float | None
    agreed_kwh: float | None
    metered_kwh: float | None
    price_per_kwh: float | None

    @property
    def cost(self) -> float | None:
        if self.metered_kwh is None or self.price_per_kwh is None:
            return None
        return self.metered_kwh * self.price_per_kwh


class Settlement:
    """Methods block on the disk, may be called from any thread, and raise `sqlite3.Error` if it fails."""

    def __init__(self, directory: Path, cap_per_kwh: float | None = None) -> None:
        self.path = directory / FILE_NAME
        self._cap_per_kwh = cap_per_kwh or math.inf
        self._lock = threading.Lock()
        try:
            connect(self.path, _MIGRATIONS).close()
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{self.path}: cannot be opened: {error}") from None

    def state(self) -> dict[str, object]:
        with closing(sqlite3.connect(self.path)) as database:
            return {key: json.loads(value) for key, value in database.execute("SELECT * FROM state")}

    def keep(self, state: Mapping[str, object]) -> None:
        with self._writing() as database:
            database.executemany(
                "REPLACE INTO state VALUES (?, ?)", [(k, json.dumps(v)) for k, v in state.items()]
            )

    def agree(self, awards: Mapping[str, Award], now: float) -> None:
        with self._writing() as database:
            for station, award in awards.items():
                for start, kwh, price in self._quarters(award, award.expires):
                    if (remaining := min(1.0, (start + QUARTER_S - now) / QUARTER_S)) > 0:
                        database.execute(_AGREE, (station, start, kwh, price, remaining))

    def plan(self, schedules: Mapping[str, Schedule]) -> None:
        """Store a day-ahead run's schedules. This happens once a day, so it also drops the oldest rows."""
        with self._writing() as database:
            for station, schedule in schedules.items():
                database.executemany(
                    _PLAN, [(station, *row) for row in self._quarters(schedule, schedule.edges[-1])]
                )
            for (station,) in database.execute("SELECT DISTINCT station FROM quarters").fetchall():
                database.execute(_PRUNE, (station, MOST_QUARTERS))

    def meter(self, metered_kwh: Mapping[str, Mapping[float, float]]) -> None:
        with self._writing() as database:
            for station, quarters in metered_kwh.items():
                database.executemany(_METER, [(station, *quarter) for quarter in quarters.items()])

    def rows(self, since: float = -math.inf, until: float = math.inf) -> Iterator[Row]:
        with closing(sqlite3.connect(self.path, check_same_thread=False)) as database:
            query = """
                SELECT station, start, day_ahead_kwh, day_ahead_price, agreed_kwh, metered_kwh, price
                FROM quarters WHERE start >= ? AND start < ? ORDER BY station, start"""
            yield from map(Row._make, database.execute(query, (since, until)))

    def _quarters(self, schedule: Schedule, until: float) -> list[tuple[float, float, float]]:
        edges = np.arange(schedule.edges[0] // QUARTER_S, until // QUARTER_S + 1) * QUARTER_S
        kwh = schedule.series(schedule.import_kw).means(edges) * QUARTER_S / 3600
        prices = (
            schedule.series(schedule.price_per_kwh).means(edges).clip(-self._cap_per_kwh, self._cap_per_kwh)
        )
        return list(zip(edges[:-1].tolist(), kwh.tolist(), prices.tolist(), strict=True))

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock, closing(sqlite3.connect(self.path)) as database, database:
            yield database


def write_csv(rows: Iterator[Row], file: TextIO, zone: tzinfo) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["station", "start", "end", *Row._fields[2:], "cost"])
    for row in rows:
        numbers = ["" if value is None else f"{round(value, 6) + 0.0:.6f}" for value in (*row[2:], row.cost)]
        writer.writerow(
            [inert(row.station), iso(row.start, zone), iso(row.start + QUARTER_S, zone), *numbers]
        )
