"""`stationd inspect`: how a file is read."""

from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stationd.commands import table_flags as flags
from stationd.output.terminal import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from drivers.files.options import TableOptions
    from drivers.files.series import SeriesTable
    from drivers.files.sessions import SessionTable


class Kind(StrEnum):
    SESSIONS = "sessions"
    PRICES = "prices"
    POWER = "power"
    FEEDER = "feeder"


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A CSV, gzip, zip, xlsx or JSON file, or a feeder.")
    ],
    kind: Annotated[Kind, typer.Option("--as", help="What the file holds.")],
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
    json: JsonFlag = False,
) -> None:
    """Show how a file is read: its columns, units, totals and skipped rows."""
    options = flags.table_options(
        timezone=timezone,
        column=column,
        where=where,
        role=role,
        unit=unit,
        date_order=date_order,
        decimal=decimal,
        stamps=stamps,
        encoding=encoding,
        sheet=sheet,
    )
    if kind is Kind.FEEDER:
        from stationd.commands.inspect_feeder import inspect_feeder

        facts = inspect_feeder(file)
    else:
        facts = _sessions(file, options) if kind is Kind.SESSIONS else _series(file, kind, options)
    if json:
        print_json(facts)
    else:
        _show(file, facts)
    for warning in facts.get("warnings", ()):
        typer.echo(f"warning: {warning}", err=True)


def _show(file: Path, facts: dict[str, Any]) -> None:
    figures = [(key, value) for key, value in facts.items() if not isinstance(value, dict | list)]
    print_table(file.name, ("Fact", "Value"), figures)
    if facts.get("read_as"):
        print_table("Read as", ("What", "From"), facts["read_as"].items())


def _reading(table: "SessionTable | SeriesTable", start: float, end: float) -> dict[str, Any]:
    return {
        "start": datetime.fromtimestamp(start, UTC).isoformat(timespec="seconds"),
        "end": datetime.fromtimestamp(end, UTC).isoformat(timespec="seconds"),
        "skipped_reasons": dict(table.skipped),
        "read_as": table.read_as,
        "warnings": table.warnings,
    }


def _sessions(file: Path, options: "TableOptions") -> dict[str, Any]:
    from drivers.files.sessions import read_sessions

    table = read_sessions(file, options)
    sessions = table.sessions
    return {
        "rows": len(sessions),
        "skipped": table.skipped.total(),
        "energy_kwh": round(sum(one.energy_kwh for one in sessions), 6),
        "chargers": len({one.charger for one in sessions} - {None}),
        "mean_stay_h": round(sum(one.departure - one.arrival for one in sessions) / len(sessions) / 3600, 6),
        "with_stated_inputs": sum(bool(one.stated_kwh or one.stated_departure) for one in sessions),
    } | _reading(table, sessions[0].arrival, max(one.departure for one in sessions))


def _series(file: Path, kind: Kind, options: "TableOptions") -> dict[str, Any]:
    import numpy as np

    from drivers.files.series import read_power, read_prices

    table = (read_prices if kind is Kind.PRICES else read_power)(file, options)
    edges, known = table.series.edges, ~np.isnan(table.series.values)
    values, hours = table.series.values[known], np.diff(edges)[known] / 3600
    unit = "per_kwh" if kind is Kind.PRICES else "kw"
    figures = {
        f"mean_{unit}": np.average(values, weights=hours),
        f"min_{unit}": values.min(),
        f"max_{unit}": values.max(),
        "step_min": np.median(hours) * 60,
    } | ({"energy_kwh": values @ hours} if kind is Kind.POWER else {})
    return (
        {"rows": table.rows, "skipped": table.skipped.total(), "negative": int((values < 0).sum())}
        | {key: round(float(value), 9) for key, value in figures.items()}
        | _reading(table, edges[0], edges[-1])
    )
