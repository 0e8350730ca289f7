"""`stationd coordinator`."""

from pathlib import Path
from typing import Annotated

import typer

FeederArgument = Annotated[Path, typer.Argument(metavar="FEEDER.toml", help="The feeder file.")]


def command(feeder_file: FeederArgument) -> None:
    """Run the coordinator daemon of one feeder."""
    from coordinator.daemon import Coordinator
    from coordinator.settings.file import FeederFile
    from coordinator.web.server import HttpServer
    from drivers.clock import Clock
    from drivers.errors import InputError
    from drivers.files.config import read_toml
    from drivers.process import run_until_signal, set_up_logging

    settings = read_toml(feeder_file, FeederFile)
    set_up_logging()
    try:
        coordinator = Coordinator(settings, Clock())
        run_until_signal(coordinator.run(HttpServer(coordinator)))
    except InputError as error:
        raise InputError(f"{feeder_file}: {error}") from None
