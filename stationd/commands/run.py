"""`stationd run`."""

from typing import Annotated

import typer

from stationd.output.terminal import SiteArgument


def command(
    site_file: SiteArgument,
    simulate: Annotated[bool, typer.Option("--simulate", help="Simulate every charger and device.")] = False,
) -> None:
    """Run the station daemon."""
    from drivers.process import run_until_signal, set_up_logging
    from stationd.station.run import run_station
    from stationd.station.sitefile import read_site

    site = read_site(site_file)
    set_up_logging()
    run_until_signal(run_station(site, simulate))
