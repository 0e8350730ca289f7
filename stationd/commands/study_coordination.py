from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stationd.commands.destinations import check_destination
from stationd.commands.flexibility import WEIGHT, WeightOption
from stationd.output.terminal import JsonFlag, ReportOption, SeedOption, print_json, print_table


class Mode(StrEnum):
    EXACT = "exact"
    ENVELOPE = "envelope"


def command(
    case_file: Annotated[
        Path | None, typer.Argument(metavar="[CASE.json]", help="Without it, a seeded built-in case.")
    ] = None,
    mode: Annotated[
        Mode, typer.Option(help="Schedule on each car's constraints, or inside the envelopes.")
    ] = Mode.EXACT,
    weight: WeightOption = WEIGHT,
    seed: SeedOption = 0,
    json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Negotiate imports and local prices on a feeder, against stations that plan alone."""
    from stationd.studies.coordination import comparison_table, cost_table, run_study
    from stationd.studies.coordination_case import built_in_case, read_case

    check_destination(report, [case_file])
    case = read_case(case_file) if case_file else built_in_case(seed)
    study = run_study(case, weight if mode is Mode.ENVELOPE else None)
    if report:
        from stationd.studies.coordination_report import write_report

        write_report(study, weight, report)
    if json:
        print_json({"mode": mode.value} | study.summary())
    else:
        print_table(f"Coordination, {mode.value} mode", *comparison_table(study))
        print_table("Each party's costs", *cost_table(study))
    if study.outcome.alarm:
        typer.echo(f"alarm: {study.outcome.alarm}", err=True)
    if not study.outcome.converged:
        typer.echo(f"warning: no agreement after {study.outcome.rounds} rounds", err=True)
    for name in study.outcome.stations:
        if short_kwh := study.shortfall_kwh(name):
            typer.echo(f"warning: the cars at {name!r} leave {short_kwh:g} kWh short", err=True)
