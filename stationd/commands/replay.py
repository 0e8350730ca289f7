"""`stationd replay`: recorded sessions through the real planner and guard, in virtual time."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.errors import InputError
from stationd.commands import table_flags as flags
from stationd.commands.destinations import check_destination
from stationd.output.terminal import JsonFlag, ReportOption, SiteArgument, print_json, print_table
from stationd.replay.choices import Inputs, Strategy

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

    from stationd.replay.outcome import Outcome
    from stationd.replay.scenario import Scenario

MOST_DAYS = 1100
_LABELS = {
    "sessions": "Sessions",
    "served": "Cars that got 99% or more",
    "wanted_kwh": "Wanted, kWh",
    "delivered_kwh": "Delivered, kWh",
    "peak_kw": "Peak, kW",
    "energy_cost": "Energy cost",
    "demand_charge": "Demand charge",
    "bill": "Bill",
    "margin": "Margin",
}


def command(
    site_file: SiteArgument,
    sessions: Annotated[list[Path], typer.Option(metavar="FILE", help="Recorded sessions. Repeatable.")],
    start: Annotated[
        datetime, typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="The first day.")
    ],
    days: Annotated[int, typer.Option(min=1, max=MOST_DAYS, help="How many local days to play.")],
    inputs: Annotated[Inputs, typer.Option(help="What the controller is told at plug-in.")] = Inputs.STATED,
    strategy: Annotated[Strategy, typer.Option(help="How power is shared.")] = Strategy.PLANNER,
    prices: Annotated[Path | None, typer.Option(metavar="FILE", help="Dynamic prices.")] = None,
    pv: Annotated[Path | None, typer.Option(metavar="FILE", help="PV output.")] = None,
    load: Annotated[Path | None, typer.Option(metavar="FILE", help="The building's load.")] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write each car's power here.")
    ] = None,
    report: ReportOption = None,
    timezone: flags.TimezoneOption = None,
    column: flags.ColumnOption = None,
    where: flags.WhereOption = None,
    role: flags.RoleOption = None,
    unit: flags.UnitOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    stamps: flags.StampsOption = None,
    encoding: flags.EncodingOption = None,
    sheet: flags.SheetOption = None,
    table: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.FLAG=VALUE",
            help="One of these flags for one file, as in prices.column=MW. Repeatable.",
            rich_help_panel="Reading tables",
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Play recorded sessions through the planner and the guard, and show what they would have cost."""
    from stationd.commands.replay_tables import Tables
    from stationd.replay.scenario import scenario_of
    from stationd.station.sitefile import read_site

    site = read_site(site_file)
    if not 1971 <= start.year <= 2200:
        raise InputError("--start: should be between 1971 and 2200")
    sources = site_file, *sessions, prices, pv, load
    check_destination(trace, (*sources, report))
    check_destination(report, sources)
    given = {
        "timezone": timezone or site.site.timezone,
        "column": column,
        "where": where,
        "role": role,
        "unit": unit,
        "date_order": date_order,
        "decimal": decimal,
        "stamps": stamps,
        "encoding": encoding,
        "sheet": sheet,
    }
    paths = {kind: path for kind, path in (("prices", prices), ("pv", pv), ("load", load)) if path}
    tables = Tables(paths, given, table or (), _warn)
    recorded, names = tables.sessions(sessions), ", ".join(map(str, sessions))
    try:
        scenario = scenario_of(site, recorded, start.date(), days, inputs, tables.series())
    except ValueError as error:
        raise InputError(f"{names}: {error}") from error
    if not scenario.sessions:
        arrivals = [datetime.fromtimestamp(one.arrival, site.site.zone).date() for one in recorded]
        window = f"in the {days} days from {start.date()}" if days > 1 else f"on {start.date()}"
        span = f"they run from {min(arrivals)} to {max(arrivals)}"
        raise InputError(f"{names}: no session arrives {window}; {span}")
    tables.check_cover(scenario.start, scenario.end)
    for warning in scenario.warnings:
        _warn(warning)

    outcomes = _play(scenario, list(Strategy) if report else [strategy])
    if trace:
        outcomes[strategy].write_trace(trace)
    if report:
        from stationd.replay.page import write_report

        write_report(report, outcomes, strategy)
    figures = outcomes[strategy].figures()
    if json:
        print_json(figures)
    else:
        rows = [(label, figures[key]) for key, label in _LABELS.items() if figures[key] is not None]
        print_table(f"{site.site.id}: {strategy}", ("Figure", "Value"), rows)


def _warn(text: str) -> None:
    typer.echo(f"warning: {text}", err=True)


def _play(scenario: "Scenario", strategies: list[Strategy]) -> dict[Strategy, "Outcome"]:
    from rich.console import Console
    from rich.progress import Progress

    from stationd.replay.play import play

    console, outcomes = Console(stderr=True), {}
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, refresh_per_second=4
    ) as bar:
        for strategy in strategies:
            # One LP has no progress to show.
            total = None if strategy is Strategy.HINDSIGHT else scenario.last - scenario.start
            task = bar.add_task(strategy, total=total)
            outcomes[strategy] = play(scenario, strategy, partial(_show, bar, task, scenario.start))
            bar.remove_task(task)
    return outcomes


def _show(bar: "Progress", task: "TaskID", start: float, now: float) -> None:
    bar.update(task, completed=now - start)
