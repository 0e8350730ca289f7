"""What commands print: one JSON object, or tables."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Seed of the random draws.")]
ReportOption = Annotated[Path | None, typer.Option(help="Write a self-contained HTML report here.")]
SiteArgument = Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site file.")]


def print_json(result: Mapping[str, object]) -> None:
    print(json.dumps(result, allow_nan=False))


def cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) >= 10 or value == 0 else f"{value:.4g}"
    return str(value)


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Cells are text, never markup."""
    made = Table(*columns, title=Text(title), title_justify="left", title_style="bold")
    for row in rows:
        made.add_row(*(Text(cell(value)) for value in row))
    return made


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    Console().print(table(title, columns, rows))
