"""`stationd study fairness`."""

from stationd.commands.destinations import check_destination
from stationd.output.terminal import JsonFlag, ReportOption, SeedOption, print_json, print_table


def command(seed: SeedOption = 0, as_json: JsonFlag = False, report: ReportOption = None) -> None:
    """Show the bill, the distance from urgency shares and what early leavers get, as fairness weighs more."""
    from stationd.studies import fairness

    check_destination(report)
    result = fairness.study(seed)
    if report:
        fairness.write_report(result, report)
    if as_json:
        print_json(result)
    else:
        print_table(
            "Cost against fairness", fairness.COLUMNS, (list(one.values()) for one in result["points"])
        )
