"""`stationd check`."""

import logging
from typing import Annotated

import typer

from stationd.output.terminal import JsonFlag, SiteArgument, print_json, print_table


def command(
    site_file: SiteArgument,
    probe: Annotated[bool, typer.Option("--probe", help="Read each device once; exit 1 on a fault.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Validate a site file, and print its circuits and fail-safe currents."""
    from drivers.process import set_up_logging
    from stationd.station.review import review
    from stationd.station.sitefile import read_site

    if probe:
        set_up_logging(logging.CRITICAL)  # the findings say what the devices' warnings would
    result = review(read_site(site_file), site_file, probe)
    if as_json:
        print_json(result)
    else:
        for key, title, columns in (
            (
                "circuits",
                "Circuits",
                ("Circuit", "Fed by", "Limit, A", "Limit, kW", "Fail-safe on L1, L2, L3, A"),
            ),
            (
                "chargers",
                "Chargers",
                ("Charger", "Circuit", "Phases", "Connectors", "Rating, A", "Fail-safe, A"),
            ),
            ("devices", "Devices", ("Device", "OK", "Finding")),
        ):
            if result[key]:
                rows = [[_plain(value) for value in row.values()] for row in result[key]]
                print_table(title, columns, rows)
        for warning in result["warnings"]:
            print(f"warning: {warning}")
        print(f"{site_file} is valid" + ("" if result["ok"] else ", but a device is not as it says"))
    raise typer.Exit(0 if result["ok"] else 1)


def _plain(value: object) -> object:
    if isinstance(value, list):
        return ", ".join(str(_plain(one)) for one in value)
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return f"{value:g}" if isinstance(value, float) else value
