"""Price and power series."""

import csv
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from drivers.files.options import TableOptions
from drivers.files.text import decode, read_bytes
from drivers.series import Series


@dataclass(frozen=True)
class SeriesTable:
    series: Series
    rows: int
    skipped: Counter[str]
    warnings: list[str]


def parse_power(data: bytes, name: str, options: TableOptions) -> SeriesTable:
    rows = list(csv.reader(decode(data, name).splitlines()))[1:]
    starts = [datetime.fromisoformat(row[0]).timestamp() for row in rows]
    edges = np.array([*starts, 2 * starts[-1] - starts[-2]])
    return SeriesTable(Series(edges, np.array([float(row[-1]) for row in rows])), len(rows), Counter(), [])


def parse_prices(data: bytes, name: str, options: TableOptions) -> SeriesTable:
    return parse_power(data, name, options)


def read_prices(path: Path, options: TableOptions) -> SeriesTable:
    return parse_prices(read_bytes(path), str(path), options)


def read_power(path: Path, options: TableOptions) -> SeriesTable:
    return parse_power(read_bytes(path), str(path), options)
