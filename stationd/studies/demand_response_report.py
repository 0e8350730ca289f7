"""The demand-response study as tables and as a page."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from stationd.studies import demand_response_city as city
from stationd.studies import demand_response_play as play
from stationd.studies.demand_response import Row

_NAMES = {"peak_shaving": "Peak shaving", "valley_filling": "Valley filling"}
_COLOURS = {"constant": "#8a94a3", "dynamic": "#d08a2e", "rolling": "#1f6fd0"}
_COLUMNS = ("Response", "Paper", "Income", "Paper", "Minute error", "Wait, min")
READING = (
    "Only the paper's appendices were at hand, so the methods are our reading of it. Constant and dynamic "
    "take every driver who accepts while the meter shows a shortfall, at full power; dynamic adds up to "
    f"{play.DYNAMIC_GAIN:.0%} to the subsidy with the shortfall. Rolling is the station's own recruitment "
    "code; in place of the planner and the guard, its recruits cover the gap that the meter showed a minute "
    f"before. No battery is used. Assumed: {city.TASK_MIN} minutes, {city.CHARGER_KW:g} kW chargers, "
    f"walk-ins on {city.WALK_IN_SHARE:.0%} of them, {play.ENERGY_KWH:g} kWh for each recruit, a band of "
    f"{play.TOLERANCE:.0%}, and all prices. The number of drivers nearby is set so that the constant "
    "subsidy's response resembles the published one. Incomes are CNY per station: compare them between "
    "strategies, not with the paper's. A task is settled on its total energy, and overshooting carries no "
    "penalty. The minute error is the mean distance of a minute's response from the goal."
)


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: list[list[object]]


def _cells(row: Row) -> list[object]:
    paper = row["published"]
    return [
        f"{row['response_ratio']:.3f}",
        paper and f"{paper['response_ratio']:.3f}",
        f"{row['income']:.0f}",
        paper and f"{paper['income']:.0f}",
        f"{row['minute_error']:.0%}",
        f"{row['waiting_min']:.1f}",
    ]


def tables(result: dict[str, Any]) -> list[Table]:
    sweeps = result["sweeps"]
    groups = (
        ("", result["tasks"], {"kW": "goal_kw", "Strategy": "strategy"}),
        (", rolling by lead time", sweeps["lead_time"], {"kW": "goal_kw", "Lead, min": "lead_min"}),
        (", by arrival noise", sweeps["arrival_noise"], {"Noise": "noise", "Strategy": "strategy"}),
        (", rolling at the constant subsidy", sweeps["constant_subsidy"], {"kW": "goal_kw"}),
    )
    return [
        Table(
            name + title,
            (*keys, *_COLUMNS),
            [[*(row[key] for key in keys.values()), *_cells(row)] for row in rows if row["kind"] == kind],
        )
        for title, rows, keys in groups
        for kind, name in _NAMES.items()
        if rows
    ]


def verdict(result: dict[str, Any]) -> str:
    """`tasks` has the two baselines and then the rolling method for each task."""
    tasks = result["tasks"]
    gains = {
        f"{_NAMES[own['kind']].lower()} at {own['goal_kw']} kW": own["income"]
        / max(one["income"], other["income"])
        - 1
        for one, other, own in zip(tasks[::3], tasks[1::3], tasks[2::3], strict=True)
    }
    ratios = [row["response_ratio"] for row in tasks[2::3]]
    behind = ", ".join(f"{name} ({gain:+.1%})" for name, gain in gains.items() if gain < 0)
    return (
        f"Over {result['seeds']} seeds, the rolling method's mean response is {min(ratios):.3f} to "
        f"{max(ratios):.3f} of the goal. Its income differs from the better baseline's by "
        f"{min(gains.values()):+.1%} to {max(gains.values()):+.1%}."
        + (f" It earns less in {behind}." if behind else "")
    )


def write_report(result: dict[str, Any], path: Path) -> None:
    from plotly.subplots import make_subplots

    from stationd.output.report import Report

    report = Report("Recruiting drivers for demand response")
    report.text(verdict(result))
    report.text(READING)
    for key, title in (("response_ratio", "Response over goal"), ("income", "Income per station, CNY")):
        figure = make_subplots(cols=2, subplot_titles=list(_NAMES.values()), shared_yaxes=True)
        for column, kind in enumerate(_NAMES, 1):
            for strategy in _COLOURS:
                rows = [row for row in result["tasks"] if (row["kind"], row["strategy"]) == (kind, strategy)]
                goals_kw = [row["goal_kw"] for row in rows]
                _line(figure, column, strategy, goals_kw, [row[key] for row in rows])
                _line(figure, column, strategy, goals_kw, [row["published"][key] for row in rows], paper=True)
        report.section(title)
        report.chart(figure.update_xaxes(title="Goal, kW"))
    figure = make_subplots(cols=2, subplot_titles=list(_NAMES.values()))
    for trace in result["first_station"]:
        column, response_kw = list(_NAMES).index(trace["kind"]) + 1, trace["response_kw"]
        _line(figure, column, trace["strategy"], list(range(len(response_kw))), response_kw)
        figure.add_hline(trace["goal_kw"], row=1, col=column, line={"width": 1})
    report.section(
        "Minute by minute", "The response of the first station under the first seed, in kW, and its goal."
    )
    report.chart(figure.update_xaxes(title="Minute"))
    for table in tables(result):
        report.section(table.title)
        report.table(table.columns, table.rows)
    report.write(path)


def _line(figure: Any, column: int, strategy: str, x: list[int], y: list[float], paper: bool = False) -> None:
    name, line = (
        f"{strategy}, paper" if paper else strategy,
        {"color": _COLOURS[strategy], "dash": "dot" if paper else None},
    )
    figure.add_scatter(
        x=x,
        y=y,
        name=name,
        legendgroup=name,
        showlegend=column == 1,
        mode="lines",
        line=line,
        row=1,
        col=column,
    )
