"""The routing study as tables, beside the published figures."""

from pathlib import Path
from typing import Any, NamedTuple

from stationd.studies.routing import STOPPING_SHARE, VARIATION_STRIDE, WEAK_GRID, Figures

_NAMES = {
    "competing": "Competing",
    "list_price": "Competing, no discounts",
    "pooled": "Pooled",
    "pooled_capped": "Pooled, 15 min cap",
    "best_alone": "Best, one pool",
    "federated": "Federated",
    "best": "Best, federated",
}
#: Served share, mean wait and revenue.
_PUBLISHED = {
    "competing": (1.0, 23.87, 2466.44),
    "pooled": (1.0, 22.0, 2809.9),
    "pooled_capped": (676 / 721, 10.3, 2762.7),
    "federated": (1.0, 10.45, 2839.0),
}
_COLUMNS = ("Strategy", "Served", "Wait", "Longest", "Total", "Revenue")
_ASSUMED = (
    "Published: 721 and 682 requests a day, three stations for each operator, 62.5 kW chargers, six car "
    "models, discounts up to 25%, the 15 min cap, and a share of 0.2. Assumed: a round town of 5 km radius "
    "with the stations on a ring; one daytime arrival curve for both operators; 25 to 40 km/h; charging from "
    "15-50% to 85-95% with the taper at 80%; 0.15 per kWh; a driver's time at 10 per hour. Nine bays a "
    "station and the arrival SoC were set so that competing stations come near the published wait. Times are "
    "in minutes and count served drivers only. Total is driving, waiting and charging."
)


class Table(NamedTuple):
    title: str
    note: str
    columns: tuple[str, ...]
    rows: list[list[str]]


def _row(name: str, figures: Figures) -> list[str]:
    times = (f"{figures[key]:.1f}" for key in ("mean_wait_min", "max_wait_min", "mean_total_min"))
    return [_NAMES[name], f"{figures['served_share']:.1%}", *times, f"{figures['revenue']:,.0f}"]


def _published(name: str) -> str:
    return "{:.0%}, {:g}, {:,.0f}".format(*_PUBLISHED[name]) if name in _PUBLISHED else "-"


def _effects(steps: dict[str, Figures]) -> list[list[str]]:
    def effect(label: str, before: str, after: str) -> list[str]:
        gain = (steps[after]["revenue"] - steps[before]["revenue"]) / steps["competing"]["revenue"]
        return [
            label,
            f"{gain:+.1%}",
            f"{steps[after]['mean_wait_min'] - steps[before]['mean_wait_min']:+.1f}",
        ]

    return [
        effect("Ending the discounts", "competing", "list_price"),
        effect("Pooling", "list_price", "pooled"),
        effect("The cap", "pooled", "pooled_capped"),
        effect("Federation", "pooled_capped", "federated"),
        effect("Best", "federated", "best"),
    ]


def tables(result: dict[str, Any]) -> list[Table]:
    steps = result["strategies"] | result["steps"]
    return [
        Table(
            f"Operator A's 721 requests, mean of {result['seeds']} seeds",
            "The federated rows may use operator B's bays, and B's 682 drivers may use A's. No surcharge "
            "applies, so every strategy charges each car to the same target. In "
            f"{result['price_game_cycle_share']:.0%} of the half-hours the price game runs in a cycle "
            "instead of reaching an equilibrium; the prices at the first repeat are used.",
            (*_COLUMNS, "Published served, wait, revenue"),
            [[*_row(name, steps[name]), _published(name)] for name in _NAMES],
        ),
        Table(
            "What each step adds",
            "Revenue is in per cent of the competing stations'. Discounts also lengthen the queues, "
            "because they send drivers to one station together. Pooling earns only "
            " the energy of the longer drives.",
            ("Step", "Revenue", "Wait"),
            _effects(steps),
        ),
        Table(
            "The same bays: all 1,403 requests at all six stations",
            "Competing drivers choose among all six. The two capped pools do not help each other.",
            _COLUMNS,
            [_row(*item) for item in result["same_bays"].items()],
        ),
        *(_variations(result) if "surcharge" in result else ()),
    ]


def _variations(result: dict[str, Any]) -> list[Table]:
    fewer = f"All requests and stations, on one seed in {VARIATION_STRIDE}."
    return [
        Table(
            "With the surcharge",
            f"{fewer} Assumed: {STOPPING_SHARE:.0%} of drivers stop when it begins, and leave with less.",
            (*_COLUMNS, "kWh"),
            [[*_row(name, one), f"{one['energy_kwh']:,.0f}"] for name, one in result["surcharge"].items()],
        ),
        Table(
            "With weak grid connections",
            f"{fewer} Stations can give {', '.join(f'{one:.0%}' for one in WEAK_GRID)} of their bays' "
            "rating, which only best counts. Late is the mean time past the finish that was offered.",
            (*_COLUMNS, "Late"),
            [[*_row(name, one), f"{one['mean_late_min']:.1f}"] for name, one in result["weak_grid"].items()],
        ),
    ]


def write_report(result: dict[str, Any], path: Path) -> None:
    import plotly.graph_objects as go

    from stationd.output.report import Report

    steps = result["strategies"] | result["steps"]
    waits = go.Figure(layout={"yaxis_title": "Mean wait, min (± s.d. over seeds)"})
    waits.add_bar(
        name="This study",
        x=list(_NAMES.values()),
        y=[steps[name]["mean_wait_min"] for name in _NAMES],
        error_y={"array": [steps[name]["mean_wait_sd_min"] for name in _NAMES]},
    )
    waits.add_bar(
        name="Published",
        x=[_NAMES[name] for name in _PUBLISHED],
        y=[figures[1] for figures in _PUBLISHED.values()],
        marker_color="#aab4c0",
    )
    report = Report("Competing, pooled and federated stations")
    report.text(_ASSUMED)
    report.chart(waits)
    for table in tables(result):
        report.section(table.title, table.note)
        report.table(table.columns, table.rows)
    report.write(path)
