"""`stationd study demand-response`."""

from typing import Annotated

import typer

from stationd.commands.destinations import check_destination
from stationd.output.terminal import JsonFlag, ReportOption, SeedOption, print_json, print_table


def command(
    seed: SeedOption = 0,
    seeds: Annotated[int, typer.Option(min=1, max=100, help="How many runs to average over.")] = 10,
    sweeps: Annotated[bool, typer.Option(help="Also vary the lead time and the arrival noise.")] = True,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Recruit drivers for peak shaving and valley filling, against constant and dynamic subsidies."""
    from stationd.studies import demand_response, demand_response_report

    check_destination(report)
    result = demand_response.study(seed, seeds, sweeps)
    if report:
        demand_response_report.write_report(result, report)
    if as_json:
        print_json(result)
        return
    for table in demand_response_report.tables(result):
        print_table(*table)
    print(demand_response_report.verdict(result), demand_response_report.READING, sep="\n\n")
