"""The coordination study as a page, beside the figures that Yan, Ma and Chen published."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from drivers.series import Array
from stationd.output.report import Report
from stationd.studies.coordination import Study, comparison_table, cost_table, run_study
from stationd.studies.coordination_case import Case

_SHOWN = 8  # stations drawn in a chart
_GREY = "#8a94a0"
#: The paper's Table I, in USD: alone, then coordinated.
_PUBLISHED = (
    ("Stations: energy", 174.19, -27.58),
    ("Stations: battery wear", 27.32, 123.63),
    ("Stations: dissatisfaction", 91.85, 115.94),
    ("Energy at the feeder head", 610.39, 402.53),
    ("Line losses", 111.68, 87.76),
    ("Total, with dissatisfaction", 841.24, 729.87),
)


class _Chart:
    """Panels side by side, with one legend entry and one colour for each name."""

    def __init__(self, titles: Sequence[str], x_title: str, y_title: str, columns: int = 2) -> None:
        self._columns, self._rows = min(columns, len(titles)), -(-len(titles) // columns)
        # Plotly reads tags in text.
        self.figure = make_subplots(self._rows, self._columns, subplot_titles=[_plain(t) for t in titles])
        self.figure.update_xaxes(title_text=x_title, row=self._rows)
        self.figure.update_yaxes(title_text=y_title, col=1)
        self._colours: dict[str, str] = {}

    def line(self, panel: int, name: str, x: Any, y: Any, fill: str | None = None, **line: Any) -> None:
        new = name not in self._colours
        colour = self._colours.setdefault(name, qualitative.D3[len(self._colours) % 10])
        row, column = divmod(panel, self._columns)
        self.figure.add_scatter(
            x=list(x),
            y=np.asarray(y).tolist(),
            name=_plain(name),
            legendgroup=name,
            showlegend=new,
            mode="lines" if len(y) > 1 else "markers",
            fill=fill,
            line={"color": colour} | line,
            row=row + 1,
            col=column + 1,
        )

    def steps(self, panel: int, name: str, study: Study, y: Array, **style: Any) -> None:
        self.line(panel, name, study.market.edges / 3600, np.append(y, y[-1]), shape="hv", **style)

    def add_to(self, report: Report) -> None:
        report.chart(self.figure, height=120 + 240 * self._rows)


def _plain(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;")


def _placements(study: Study) -> tuple[list[int], list[int]]:
    """Buses in a row halfway down the feeder, and buses with the most line between them."""
    feeder, count = study.market.feeder, len(study.case.stations)
    length = np.abs(feeder.impedance)
    depth = feeder.upstream(length)

    def distance(row: int) -> Array:
        shared = feeder.upstream(length * feeder.downstream(np.eye(1, len(length), row)[0]))
        return np.asarray(depth + depth[row] - 2 * shared)

    close = np.argsort(distance(int(np.abs(depth - depth.max() / 4).argmin())), kind="stable")
    far, gap = [], depth
    for _ in range(count):
        far.append(int(gap.argmax()))
        gap = np.minimum(gap, distance(far[-1]))
    return [feeder.buses[row] for row in np.resize(close, count)], [feeder.buses[row] for row in far]


def _beside_paper(report: Report, exact: Study, enveloped: Study) -> None:
    report.section(
        "Beside the paper",
        "The paper schedules inside the envelopes. Its prices, feeder load, PV and cars' stays are not "
        "published, so compare the direction of each change, not the sums. This case's totals hold the "
        "feeder's other load, which no station can move. The paper's coordinator took about 150 s.",
    )
    days = [day for study in (enveloped, exact) for day in (study.alone, study.coordinated)]
    ours = [
        (
            *np.sum(list(day.bills.values()), axis=0),
            day.head_cost,
            day.loss_cost,
            day.cost_with_dissatisfaction,
        )
        for day in days
    ]
    rows: list[Sequence[object]] = [
        (*published, *figures) for published, figures in zip(_PUBLISHED, zip(*ours, strict=True), strict=True)
    ]
    savings = [_saving(ours[alone][-1], ours[alone + 1][-1]) for alone in (0, 2)]
    rows.append(("Saving", None, "13.24%", None, savings[0], None, savings[1]))
    rows.append(("Rounds", None, 42, None, enveloped.outcome.rounds, None, exact.outcome.rounds))
    runs = [
        f"{mode}, {run}" for mode in ("Published", "Envelope", "Exact") for run in ("alone", "coordinated")
    ]
    report.table(("", *runs), rows)


def _saving(before: float, after: float) -> str:
    return f"{(before - after) / abs(before):.2%}" if before else "-"


def _envelopes(report: Report, study: Study, weight: float) -> None:
    report.section(
        "Envelopes",
        "Any path between the lower and the upper one can be shared among the cars. "
        "The weight w trades the envelope's area for an even width.",
    )
    stations = study.case.stations[:_SHOWN]
    chart = _Chart([station.id for station in stations], "Hour", "Cars, kW")
    for panel, station in enumerate(stations):
        envelope = study.envelopes[station.id]
        chart.steps(panel, "Lower", study, envelope.lower_kw)
        chart.steps(
            panel, f"Upper, w = {weight:g}", study, envelope.upper_kw, fill="tonexty", color="#6baed6"
        )
        chosen_kw = envelope.lower_kw + study.coordinated.plans[station.id].cars_kw
        chart.steps(panel, "Scheduled in envelope mode", study, chosen_kw, dash="dot", color="#d62728")
    chart.add_to(report)
    chart = _Chart([f"Width at {stations[0].id}"], "Hour", "Upper less lower, kW")
    for other in sorted({0.0, 0.001, weight, 0.05}):
        envelope = study.case.envelope(stations[0], other)
        width_kw = envelope.upper_kw - envelope.lower_kw
        chart.steps(0, f"w = {other:g}: {study.market.hours @ width_kw:,.0f} kWh", study, width_kw)
    chart.add_to(report)


def _convergence(report: Report, studies: dict[str, Study]) -> None:
    report.section("Convergence", "The largest difference between the feeder and any station in any slot.")
    chart = _Chart(["Power, kW", "Price per kWh"], "Round", "")
    for name, study in studies.items():
        for panel, values in enumerate(zip(*study.outcome.residuals, strict=True)):
            chart.line(panel, name, range(1, len(values) + 1), np.maximum(values, 1e-6))
    chart.figure.update_yaxes(type="log", exponentformat="power")
    chart.figure.update_xaxes(tick0=1, dtick=1 + max(one.outcome.rounds for one in studies.values()) // 12)
    chart.add_to(report)


def _feeder(report: Report, studies: dict[str, Study]) -> None:
    prices = _Chart(list(studies), "Hour", "Price per kWh", 3)
    voltages = _Chart(list(studies), "Hour", "Lowest voltage, pu", 3)
    losses = _Chart(list(studies), "Bus that the line feeds", "kWh", 3)
    for panel, study in enumerate(studies.values()):
        market, feeder = study.market, study.market.feeder
        for name, share in list(study.outcome.stations.items())[:_SHOWN]:
            prices.steps(panel, name, study, share.price_per_kwh)
        prices.steps(panel, "Grid price", study, market.buy_per_kwh, color=_GREY, dash="dot")
        order = np.argsort(feeder.buses[1:]) + 1
        for name, day, dash in (("Coordinated", study.coordinated, "solid"), ("Alone", study.alone, "dash")):
            voltages.steps(panel, name, study, day.flow.voltage_pu.min(axis=0))
            loss_kwh = day.flow.line_loss_kw[order] @ market.hours
            losses.line(panel, name, np.array(feeder.buses)[order], loss_kwh, dash=dash)
        voltages.steps(
            panel, "Limit", study, np.full(len(market.hours), feeder.v_min_pu), color=_GREY, dash="dot"
        )
    for heading, text, chart in (
        (
            "Prices",
            "A station's price is the grid's, plus its share of losses and of any limit that binds.",
            prices,
        ),
        ("Voltages", "From the exact AC power flow. There is no cone relaxation, and so no gap.", voltages),
        ("Line losses", "", losses),
    ):
        report.section(heading, text)
        chart.figure.update_yaxes(matches="y")
        chart.add_to(report)


def _stations(report: Report, study: Study) -> None:
    stations = study.case.stations[:_SHOWN]
    report.section("Imports and bands", "The bands are safe when all stations use theirs at once.")
    chart = _Chart([f"{station.id}, bus {station.bus}" for station in stations], "Hour", "Import, kW")
    for panel, station in enumerate(stations):
        share = study.outcome.stations[station.id]
        chart.steps(panel, "Coordinated", study, share.import_kw)
        chart.steps(panel, "Alone", study, study.alone.plans[station.id].import_kw)
        for band_kw in (share.import_band_kw, -share.export_band_kw):
            chart.steps(panel, "Band", study, band_kw, color=_GREY, dash="dot")
    chart.add_to(report)
    batteries = [(s.id, s.battery) for s in stations if s.battery and s.battery.capacity_kwh]
    if not batteries:
        return
    report.section("Battery use")
    chart = _Chart([name for name, _ in batteries], "Hour", "State of charge")
    for panel, (name, battery) in enumerate(batteries):
        for label, day in (("Coordinated", study.coordinated), ("Alone", study.alone)):
            plan = day.plans[name]
            gain_kw = plan.charge_kw * battery.efficiency - plan.discharge_kw / battery.efficiency
            soc = battery.soc_start + np.cumsum(np.r_[0, gain_kw * study.market.hours]) / battery.capacity_kwh
            chart.line(panel, label, study.market.edges / 3600, soc)
    chart.figure.update_yaxes(range=[0, 1])
    chart.add_to(report)


def _buses(case: Case) -> str:
    return ", ".join(str(station.bus) for station in case.stations[:_SHOWN])


def write_report(study: Study, weight: float, path: Path) -> None:
    case, own_weight = study.case, weight if study.envelopes else None
    enveloped = study if study.envelopes else run_study(case, weight)
    exact = run_study(case) if study.envelopes else study
    close, far = (run_study(case.moved_to(buses), own_weight) for buses in _placements(study))
    studies = {"As given": study, "Close together": close, "Far apart": far}

    report = Report("Coordination of charging stations on a feeder")
    report.text(
        f"{len(case.stations)} stations on {len(study.market.feeder.buses)} buses, in "
        f"{'envelope' if study.envelopes else 'exact'} mode. Alone, each station plans on the grid's prices. "
        f"Coordinated, they agree imports and prices with the feeder. Charts show up to {_SHOWN} stations."
    )
    if study.outcome.alarm:
        report.text(f"Alarm: {study.outcome.alarm}.")
    report.table(*comparison_table(study))
    report.section(
        "Each party's costs", "The operator's energy is the feeder head's, less what the stations pay."
    )
    report.table(*cost_table(study))
    _beside_paper(report, exact, enveloped)
    _envelopes(report, enveloped, weight)
    report.section("Stations close together and far apart", "The same stations, moved to other buses.")
    report.table(
        (
            "Placement",
            "Buses",
            "Alone",
            "Coordinated",
            "Saving",
            "Rounds",
            "Within limits",
            "Cars short, kWh",
        ),
        [
            (
                name,
                _buses(one.case),
                one.alone.total_cost,
                one.coordinated.total_cost,
                _saving(one.alone.total_cost, one.coordinated.total_cost),
                one.outcome.rounds,
                "no" if one.outcome.alarm else "yes",
                sum(map(one.shortfall_kwh, one.outcome.stations)),
            )
            for name, one in studies.items()
        ],
    )
    _convergence(report, studies)
    _feeder(report, studies)
    _stations(report, study)
    report.write(path)
