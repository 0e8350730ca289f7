"""Price and power series."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import numpy as np

from drivers.files import words
from drivers.files.layout import read_table
from drivers.files.options import TableOptions
from drivers.files.table import Column, Table
from drivers.files.text import read_bytes
from drivers.files.timeline import Axis, Timeline, find_axis, read_timeline
from drivers.files.units import Unit, in_hundredths, is_unit, names_money, price_unit, watt_unit
from drivers.series import Array, Series

#: Prices with no unit are per kWh if they stay under this; above it they could be cents or per MWh.
MAX_UNMARKED_PER_KWH = 2.0
#: Power with no unit is in kW if it stays under this; above it, it could be watts.
MAX_UNMARKED_KW = 2000.0


@dataclass(frozen=True)
class SeriesTable:
    series: Series
    rows: int
    skipped: Counter[str]
    warnings: list[str]
    #: The columns, unit and zone that were used.
    read_as: dict[str, str] = field(default_factory=dict)


def read_prices(path: Path, options: TableOptions) -> SeriesTable:
    return parse_prices(read_bytes(path), str(path), options)


def read_power(path: Path, options: TableOptions) -> SeriesTable:
    return parse_power(read_bytes(path), str(path), options)


def parse_prices(data: bytes, name: str, options: TableOptions) -> SeriesTable:
    """Prices per kWh, in the file's currency."""
    table = read_table(data, name, options)
    axis = find_axis(table)
    column = _value_column(table, axis, _price_rank, "prices")
    timeline, values, _ = _read(table, axis, column, price_unit, _unmarked_price)
    return _finish(table, timeline, values)


def parse_power(data: bytes, name: str, options: TableOptions) -> SeriesTable:
    """Power in kW, from power, from energy in each interval, or from a meter's running total."""
    table = read_table(data, name, options)
    axis = find_axis(table)
    column = _value_column(table, axis, _power_rank, "power or energy")
    timeline, values, kind = _read(table, axis, column, watt_unit, _unmarked_power)
    rows = len(values)
    if kind == "energy":
        if _is_running_total(column, values):
            timeline, values = _differences(table, column, timeline, values)
        values = values * 3600 / (timeline.ends - timeline.starts)
    return _finish(table, timeline, values, rows)


def _price_rank(column: Column) -> float:
    has_unit = names_money(column.label + column.sample[0]) and price_unit(
        f"{column.label} {column.sample[0]}"
    )
    if not (has_unit or column.says(words.PRICE, words.WHOLESALE)):
        return 0
    return 10 + 2 * bool(has_unit) + column.says(words.TOTAL) - 4 * column.says(words.PRICE_PART)


def _power_rank(column: Column) -> float:
    unit = watt_unit(f"{column.label} {column.sample[0]}")
    if column.says(words.NOT_POWER, words.PRICE) or (unit and names_money(column.label)):
        return -1
    if not (unit or column.says(words.POWER, words.ENERGY)):
        return 0
    is_power = bool(unit and unit.kind == "power")
    return 10 + 4 * bool(unit) + is_power / 2 - 2 * column.says(words.DETAIL) - column.says(words.REGISTER)


def _value_column(table: Table, axis: Axis, rank: Callable[[Column], float], what: str) -> Column:
    numeric = [one for one in table.columns if one.index not in axis.used and one.is_numeric]
    numeric = [one for one in numeric if not one.says(words.IDENTIFIER) or rank(one) > 12]
    column = table.best([one for one in numeric if rank(one) > 0], rank, what)
    if column is None:
        # No heading names the quantity: take a column called "value", one of fractions, or the only one.
        unnamed = [one for one in numeric if rank(one) == 0]
        fractional = [one for one in unnamed if one.has_fractions]
        unnamed = [one for one in unnamed if one.says(words.VALUE)] or fractional or unnamed
        column = table.best(unnamed, lambda one: one.says(words.TOTAL), "numbers")
    if column is None:
        raise table.lacks(what, "--column")
    table.read_as["value"] = str(column)
    return column


def _stated_units(
    table: Table, column: Column, beside: list[str], parse: Callable[[str], Unit | None]
) -> list[Unit | None]:
    """Each row's unit: from --unit, the cell, the heading, a column of units, or a title."""
    if table.options.unit is not None:
        if not (unit := parse(table.options.unit)):
            examples = "EUR/MWh or ct/kWh" if parse is price_unit else "kW, W or kWh"
            raise table.error(f"--unit {table.options.unit!r} is not a unit such as {examples}")
        return [unit] * len(beside)

    def holds_units(one: Column) -> bool:
        bare = one.says(words.UNIT) or one.mostly(lambda cell: is_unit(cell) or cell[-1] in ")]")
        return not one.is_numeric and bare and one.mostly(parse)

    unit_cells = next((one.cells for one in table.columns if holds_units(one)), [""] * len(beside))

    def resolve(text: str, unit_cell: str) -> Unit | None:
        return (
            parse(text) or parse(f"{text} {column.label}") or parse(unit_cell) or _titled_unit(table, parse)
        )

    pairs = list(zip(beside, unit_cells, strict=True))
    resolved = {pair: resolve(*pair) for pair in set(pairs)}
    return [resolved[pair] for pair in pairs]


def _titled_unit(table: Table, parse: Callable[[str], Unit | None]) -> Unit | None:
    """The one unit that titles name. After a number it is that number's, as in `Rated power: 10 kW`."""
    notes = [re.sub(r"\d ?[kKM]?W\w*", "", note[:300]) for note in table.notes]
    notes = [note for note in notes if parse is watt_unit or names_money(note)]
    units = {
        unit for note in notes if not words.NOT_POWER.search(words.plain(note)) and (unit := parse(note))
    }
    if len(units) != 1:
        return None
    (unit,) = units
    table.warn(
        f"the unit, {_unit_name(unit)}, was taken from a line outside the table; otherwise give --unit"
    )
    return unit


def _read(
    table: Table,
    axis: Axis,
    column: Column,
    parse: Callable[[str], Unit | None],
    unmarked: Callable[[Table, Column, list[float]], Unit],
) -> tuple[Timeline, Array, str]:
    numbers = table.numbers(column)
    raw = [one[0] if one else None for one in numbers]
    timeline = read_timeline(table, axis, raw, column)
    if not timeline.rows:
        table.finish(0)
    stated = _stated_units(table, column, [one[1] if one else "" for one in numbers], parse)
    values = [raw[row] or 0.0 for row in timeline.rows]
    known = {unit for row in timeline.rows if (unit := stated[row])}
    if len({unit.kind for unit in known}) > 1 or (
        len(known) > 1 and not all(stated[r] for r in timeline.rows)
    ):
        raise table.error(f"{column} mixes units; choose rows with --where, or give --unit")
    usual = min(known) if known else unmarked(table, column, values)
    table.read_as["unit"] = _unit_name(usual) if len(known) < 2 else "as in each row"
    return timeline, np.array(values) * [(stated[row] or usual).scale for row in timeline.rows], usual.kind


def _unit_name(unit: Unit) -> str:
    if unit.kind == "price":
        return {1: "per kWh", 0.01: "hundredths per kWh", 0.001: "per MWh"}.get(
            unit.scale, f"x {unit.scale:g}"
        )
    return {1e-3: "W", 1: "kW", 1e3: "MW", 1e6: "GW"}[unit.scale] + "h" * (unit.kind == "energy")


def _unmarked_price(table: Table, column: Column, values: list[float]) -> Unit:
    typical = median(map(abs, values))
    money = f"{column.label} {column.sample[0]}"
    if any(one.says(words.WHOLESALE) for one in table.columns):
        unit, reason = Unit("price", 0.001), "as wholesale prices are"
    elif in_hundredths(money):
        unit, reason = Unit("price", 0.01), "as cents are"
    elif max(map(abs, values)) < MAX_UNMARKED_PER_KWH or typical < MAX_UNMARKED_PER_KWH / 4:
        unit, reason = Unit("price", 1), "by their size"
    elif typical > 10 and words.DEAR_CURRENCY.search(words.plain(money)):
        unit, reason = Unit("price", 0.001), "by their size"
    else:
        raise table.error(
            f"{column} names no unit for prices near {typical:g}; give --unit EUR/MWh, ct/kWh or EUR/kWh"
        )
    table.warn(
        f"{column} names no unit, so prices were taken as {_unit_name(unit)}, {reason}; or give --unit"
    )
    return unit


def _unmarked_power(table: Table, column: Column, values: list[float]) -> Unit:
    peak = max(map(abs, values))
    if peak > MAX_UNMARKED_KW:
        raise table.error(f"{column} names no unit for values up to {peak:g}; give --unit W, kW, Wh or kWh")
    unit = Unit("energy" if column.says(words.ENERGY) and not column.says(words.POWER) else "power", 1)
    table.warn(f"{column} names no unit, so it was taken as {_unit_name(unit)}; or give --unit")
    return unit


def _is_running_total(column: Column, energy_kwh: Array) -> bool:
    """Whether the column is a meter's running total.

    Such a register only rises, apart from a rare reset, and is soon far larger than its own steps.
    """
    steps = np.diff(energy_kwh)
    if len(steps) < 2 or not (steps > 0).any() or (steps < 0).sum() > (steps > 0).sum() / 20:
        return False
    return column.says(words.REGISTER) or len(steps) >= 23 or bool(energy_kwh.min() > 100 * steps.max())


def _differences(
    table: Table, column: Column, timeline: Timeline, totals_kwh: Array
) -> tuple[Timeline, Array]:
    table.warn(f"{column} only rises, so it was read as a meter's running total")
    moments = timeline.ends if table.read_as["stamps"] == "end" else timeline.starts
    steps = np.diff(totals_kwh)
    # A total that drops out to zero and returns is not a burst of consumption.
    broken = (steps < 0) | (
        np.append(False, steps[:-1] < 0) & (totals_kwh[1:] >= np.append(0, totals_kwh[:-2]))
    )
    return Timeline(timeline.rows[:-1], moments[:-1], moments[1:]), np.where(broken, np.nan, steps)


def _finish(table: Table, timeline: Timeline, values: Array, rows: int | None = None) -> SeriesTable:
    edges = np.unique(np.round(np.concatenate([timeline.starts, timeline.ends]), 3))
    filled = np.full(len(edges), np.nan)
    filled[np.searchsorted(edges, np.round(timeline.starts, 3))] = values
    series = Series(edges, filled[:-1])
    gaps_s = np.diff(edges)[np.isnan(series.values)]
    table.finish(len(series.values) - len(gaps_s))
    if len(gaps_s):
        table.warn(f"gaps without values: {len(gaps_s):,}, of {gaps_s.sum() / 3600:,.4g} h in all")
    return SeriesTable(series, rows or len(values), table.skipped, table.warnings, table.read_as)
