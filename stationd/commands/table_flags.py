"""The flags of every command that reads tables: one for each key of `TableOptions`."""

from typing import TYPE_CHECKING, Annotated

import typer

from drivers.errors import InputError

if TYPE_CHECKING:
    from drivers.files.options import TableOptions


def _flag(metavar: str, help_text: str) -> object:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel="Reading tables")


TimezoneOption = Annotated[str | None, _flag("ZONE", "The zone of times that the file does not mark.")]
ColumnOption = Annotated[str | None, _flag("NAME", "The column of prices, power or delivered energy.")]
WhereOption = Annotated[list[str] | None, _flag("COLUMN=VALUE", "Read only these rows. Repeatable.")]
RoleOption = Annotated[list[str] | None, _flag("ROLE=COLUMN", "Name a column, as in start=T0. Repeatable.")]
UnitOption = Annotated[str | None, _flag("UNIT", "The values' unit, such as Wh, kW, ct/kWh or EUR/MWh.")]
DateOrderOption = Annotated[str | None, _flag("dmy|mdy|ymd", "How to read a date such as 01/02/2024.")]
DecimalOption = Annotated[str | None, _flag("point|comma", "The decimal mark.")]
StampsOption = Annotated[str | None, _flag("start|end", "Which end of its interval a time stamp marks.")]
EncodingOption = Annotated[str | None, _flag("NAME", "The file's code page, such as cp1250.")]
SheetOption = Annotated[str | None, _flag("NAME", "The sheet of a workbook.")]


def table_options(**flags: object) -> "TableOptions":
    """`TableOptions` from the flags that were given."""
    from pydantic import ValidationError

    from drivers.files.options import TableOptions

    try:
        return TableOptions.model_validate({key: value for key, value in flags.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        flag = str(problem["loc"][0]).replace("_", "-")
        raise InputError(f"--{flag}: {problem['msg'].removeprefix('Value error, ')}") from None
