"""`stationd settlement`."""

import math
import sys
from datetime import datetime, timedelta
from typing import Annotated

import typer

from drivers.errors import InputError
from stationd.commands.coordinator import FeederArgument


def command(
    feeder_file: FeederArgument,
    start: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="The first local day.")
    ] = None,
    days: Annotated[int | None, typer.Option(min=1, max=3660, help="How many days from --start.")] = None,
) -> None:
    """Print each station's agreed and metered energy, price and cost per quarter-hour, as CSV."""
    import sqlite3

    from coordinator.settings.file import FeederFile
    from coordinator.stations.settlement import FILE_NAME, Settlement, write_csv
    from drivers.files.config import read_toml

    grid = read_toml(feeder_file, FeederFile).feeder
    path = grid.data_dir / FILE_NAME
    if days and not start:
        raise InputError("--days needs --start")
    if start and not 1970 <= start.year < 9000:
        raise InputError("--start: the year is out of range")
    if not path.exists():
        raise InputError(f"{feeder_file}: feeder.data_dir: there is no {path}; has the coordinator run?")
    first = start.replace(tzinfo=grid.zone) if start else None
    since = first.timestamp() if first else -math.inf
    until = (first + timedelta(days)).timestamp() if first and days else math.inf
    try:
        write_csv(Settlement(grid.data_dir).rows(since, until), sys.stdout, grid.zone)
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None
