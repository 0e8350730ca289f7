"""`stationd study routing`."""

from typing import Annotated

import typer

from stationd.commands.destinations import check_destination
from stationd.output.terminal import JsonFlag, ReportOption, SeedOption, print_json, print_table


def command(
    seed: SeedOption = 0,
    seeds: Annotated[int, typer.Option(min=1, max=100, help="How many days to average over.")] = 3,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Compare competing, pooled and federated stations on the same requests.

    A report also has variations with the surcharge and with weak grid connections, which take longer.
    """
    from stationd.studies import routing, routing_report

    check_destination(report)
    result = routing.study(seed, seeds, variations=report is not None)
    if report:
        routing_report.write_report(result, report)
    if as_json:
        print_json(result)
        return
    for table in routing_report.tables(result):
        print_table(table.title, table.columns, table.rows)
        print(table.note, end="\n\n")
