"""Recorded charging sessions."""

import csv
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from drivers.files.options import TableOptions
from drivers.files.text import read_text


@dataclass(frozen=True, slots=True)
class RecordedSession:
    """Times are UTC seconds; a state of charge is a fraction."""

    id: str
    charger: str | None
    connector: str | None
    arrival: float
    departure: float
    energy_kwh: float
    stated_kwh: float | None = None
    stated_departure: float | None = None
    driver: str | None = None
    max_kw: float | None = None
    start_soc: float | None = None
    end_soc: float | None = None


@dataclass(frozen=True)
class SessionTable:
    sessions: list[RecordedSession]
    skipped: Counter[str]
    warnings: list[str]


def read_sessions(path: Path, options: TableOptions) -> SessionTable:
    def utc(text: str) -> float:
        return datetime.fromisoformat(text).timestamp()

    sessions = [
        RecordedSession(
            row["session_id"],
            row["station_id"],
            None,
            utc(row["arrival"]),
            utc(row["departure"]),
            float(row["delivered_energy (kWh)"]),
            float(row["requested_energy (kWh)"]) if row["claimed"] == "True" else None,
            utc(row["estimated_departure"]) if row["claimed"] == "True" else None,
        )
        for row in csv.DictReader(read_text(path).splitlines())
    ]
    return SessionTable(sorted(sessions, key=lambda one: one.arrival), Counter(), [])
