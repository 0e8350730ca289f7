"""`stationd study admission`."""

from pathlib import Path
from typing import Annotated

import typer

from stationd.commands.destinations import check_destination
from stationd.output.terminal import JsonFlag, ReportOption, SeedOption, print_json, print_table

_CASE_COLUMNS = ("Station", "Requests", "Admitted", "Admitted, kW", "Headroom, kW")


def command(
    case: Annotated[Path | None, typer.Argument(metavar="[CASE.json]", help="Admit these requests.")] = None,
    seed: SeedOption = 0,
    seeds: Annotated[int, typer.Option(min=1, max=100, help="How many seeds to average over.")] = 3,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Admit approaching cars under station and feeder headroom, by a decentralised bucket sort."""
    from stationd.studies import admission_study

    check_destination(report, [case])
    if case:
        _admit(case, as_json, report)
        return
    result = admission_study.study(seed, seeds)
    if report:
        admission_study.write_report(result, report)
    if as_json:
        print_json(result)
    else:
        for table in admission_study.tables(result):
            print_table(*table)


def _admit(path: Path, as_json: bool, report: Path | None) -> None:
    from drivers.files.config import read_json
    from stationd.studies.admission import Case, admit
    from stationd.studies.admission_study import case_rows

    case = read_json(path, Case)
    admission = admit(case)
    title, rows = f"Admitted in {admission.rounds} rounds", case_rows(case, admission)
    if report:
        from stationd.output.report import Report

        page = Report(f"Admission of {path.name}")
        page.section(title)
        page.table(_CASE_COLUMNS, rows)
        page.section("Admitted requests", ", ".join(request.id for request in admission.admitted))
        page.write(report)
    if as_json:
        print_json({"admitted": [request.id for request in admission.admitted], "rounds": admission.rounds})
    else:
        print_table(title, _CASE_COLUMNS, rows)
