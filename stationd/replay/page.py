"""The HTML report of a replay: one strategy in detail, beside all the others."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from controller.site.tariff import quarter_edges
from drivers.clock import DAY_S
from drivers.series import Array
from stationd.output.report import Report
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.outcome import Outcome
from stationd.replay.scenario import Scenario

_COLOURS = dict(
    zip(Strategy, ("#b0b7c3", "#e69f00", "#cc79a7", "#56b4e9", "#0b5cad", "#009e73"), strict=True)
)
_TOLD = {
    Inputs.TRUE: "each car's true energy and departure",
    Inputs.STATED: "what the drivers stated, where the file has it",
    Inputs.NONE: "nothing about the cars",
}
_LEGEND = {"orientation": "h", "y": 1.12}


def write_report(path: Path, outcomes: Mapping[Strategy, Outcome], chosen: Strategy) -> None:
    outcome = outcomes[chosen]
    scenario = outcome.scenario
    figures: dict[Strategy, Any] = {strategy: one.figures() for strategy, one in outcomes.items()}
    first, last = (day[:10] for day in _local(scenario, np.array([scenario.start, scenario.end - 1])))
    report = Report(f"Replay of {scenario.site.site.id}, {first} to {last}")
    report.text(_summary(scenario, figures[chosen], figures[Strategy.UNCONTROLLED]))
    report.section(
        "Strategies",
        "Uncontrolled ignores the limits. Hindsight knows the future and has no 6 A floor, so no controller "
        "can beat it. A car is served if it got 99% of its energy.",
    )
    _comparison(report, scenario, figures)
    edges = quarter_edges(scenario.start, scenario.last)
    report.section("Import", "Quarter-hour means. Drag to zoom; click a name to show or hide it.")
    report.chart(_imports(outcomes, chosen, edges))
    report.section(f"The busiest day: {chosen}")
    report.chart(_busiest_day(outcome, outcomes[Strategy.UNCONTROLLED], edges))
    report.section(
        "How small a connection will do?",
        "The hours for which the import is above each power. To try a smaller connection, lower "
        "import_limit_kw in the site file and replay again.",
    )
    report.chart(_durations(outcomes, edges))
    report.section("What each driver got", "Sessions, from the worst served to the best.")
    report.chart(_drivers(outcomes))
    report.write(path)


def _local(scenario: Scenario, times: Array) -> list[str]:
    zone = scenario.site.site.zone
    return [datetime.fromtimestamp(utc, zone).strftime("%Y-%m-%d %H:%M") for utc in times.tolist()]


def _summary(scenario: Scenario, ours: Mapping[str, Any], uncontrolled: Mapping[str, Any]) -> str:
    money = f" {scenario.tariff.currency}".rstrip()
    return (
        f"{ours['sessions']:,} sessions wanted {ours['wanted_kwh']:,.0f} kWh under a limit of "
        f"{scenario.site.site.limit_kw:,.0f} kW. The controller was told {_TOLD[scenario.inputs]}. "
        f"With the strategy {ours['strategy']}, they got {ours['delivered_kwh']:,.0f} kWh at a peak of "
        f"{ours['peak_kw']:,.0f} kW, for a bill of {ours['bill']:,.0f}{money}. Without control, the peak is "
        f"{uncontrolled['peak_kw']:,.0f} kW and the bill {uncontrolled['bill']:,.0f}{money}."
    )


def _comparison(report: Report, scenario: Scenario, figures: Mapping[Strategy, Any]) -> None:
    money = ["energy_cost", "demand_charge", "bill"] + ["margin"] * bool(scenario.tariff.energy_value_per_kwh)
    report.table(
        (
            "Strategy",
            "Delivered",
            "Cars served",
            "Peak, kW",
            *(key.replace("_", " ").capitalize() for key in money),
        ),
        (
            (
                strategy,
                f"{one['delivered_kwh'] / one['wanted_kwh']:.1%}" if one["wanted_kwh"] else None,
                f"{one['served']:,}",
                one["peak_kw"],
                *(one[key] for key in money),
            )
            for strategy, one in figures.items()
        ),
    )
    if any(one["bill"] for one in figures.values()):
        chart = go.Figure(
            layout={"barmode": "relative", "legend": _LEGEND, "yaxis_title": scenario.tariff.currency}
        )
        for key, name, colour in (
            ("energy_cost", "Energy", "#0b5cad"),
            ("demand_charge", "Demand charge", "#e69f00"),
        ):
            chart.add_bar(
                x=list(map(str, figures)),
                y=[one[key] for one in figures.values()],
                name=name,
                marker_color=colour,
            )
        report.chart(chart, 320)


def _line(chart: Any, name: str, colour: str, x: object, y: Array, **more: object) -> None:
    chart.add_scatter(
        x=x,
        y=y.round(3),
        name=name,
        mode="lines",
        line={"color": colour, "shape": "hv", "width": 1.5},
        **more,
    )


def _imports(outcomes: Mapping[Strategy, Outcome], chosen: Strategy, edges: Array) -> Any:
    scenario = outcomes[chosen].scenario
    chart, times = go.Figure(layout={"yaxis_title": "kW", "legend": _LEGEND}), _local(scenario, edges[:-1])
    for strategy, outcome in outcomes.items():
        visible = strategy in (chosen, Strategy.UNCONTROLLED) or "legendonly"
        _line(chart, strategy, _COLOURS[strategy], times, outcome.import_kw.means(edges), visible=visible)
    chart.add_hline(
        scenario.site.site.limit_kw, line_dash="dash", line_color="#c0392b", annotation_text="limit"
    )
    return chart


def _busiest_day(outcome: Outcome, uncontrolled: Outcome, edges: Array) -> Any:
    scenario, zone = outcome.scenario, outcome.scenario.site.site.zone
    busiest = datetime.fromtimestamp(edges[np.argmax(uncontrolled.import_kw.means(edges))], zone)
    midnight = busiest.replace(hour=0, minute=0).timestamp()
    edges = quarter_edges(midnight, min(midnight + DAY_S, scenario.last))
    prices = {
        "title": "Price per kWh",
        "overlaying": "y",
        "side": "right",
        "showgrid": False,
        "rangemode": "tozero",
        "tickmode": "auto",
    }
    chart = go.Figure(layout={"yaxis_title": "kW", "yaxis2": prices, "legend": _LEGEND})
    times, load_kw = _local(scenario, edges[:-1]), scenario.power_kw("load", edges)
    import_kw, battery_kw, pv_kw = (
        one.means(edges) for one in (outcome.import_kw, outcome.battery_kw, outcome.pv_kw)
    )
    _line(chart, "uncontrolled import", "#b0b7c3", times, uncontrolled.import_kw.means(edges))
    _line(chart, "import", "#0b5cad", times, import_kw, fill="tozeroy")
    others = (("building", "#7f5539", load_kw), ("PV", "#e69f00", pv_kw), ("battery", "#009e73", battery_kw))
    if shown := [line for line in others if line[2].any()]:
        for name, colour, values in (("cars", "#cc79a7", import_kw - load_kw - battery_kw + pv_kw), *shown):
            _line(chart, name, colour, times, values)
    _line(chart, "price", "#c0392b", times, scenario.tariff.buy(edges, zone, scenario.series), yaxis="y2")
    return chart


def _durations(outcomes: Mapping[Strategy, Outcome], edges: Array) -> Any:
    chart = go.Figure(layout={"xaxis_title": "Hours", "yaxis_title": "kW", "legend": _LEGEND})
    for strategy, outcome in outcomes.items():
        sorted_kw = np.sort(outcome.import_kw.means(edges))[::-1]
        _line(chart, strategy, _COLOURS[strategy], np.arange(len(sorted_kw)) / 4, sorted_kw)
    return chart


def _drivers(outcomes: Mapping[Strategy, Outcome]) -> Any:
    chart = go.Figure(layout={"xaxis_title": "Sessions", "yaxis_title": "% of its energy", "legend": _LEGEND})
    for strategy, outcome in outcomes.items():
        wanted_kwh = np.array([session.energy_kwh for session in outcome.scenario.sessions])
        shares = np.sort(outcome.delivered_kwh()[wanted_kwh > 0] / wanted_kwh[wanted_kwh > 0])
        _line(chart, strategy, _COLOURS[strategy], np.arange(1, len(shares) + 1), 100 * shares)
    return chart
