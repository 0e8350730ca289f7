"""Cost against fairness: the same days replayed through the planner, as `[planner] fairness` grows."""

from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import numpy as np

from controller.site.file import Site
from controller.site.tariff import quarter_edges
from drivers.clock import DAY_S
from drivers.files.sessions import RecordedSession
from drivers.series import Array
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.outcome import Outcome
from stationd.replay.play import play
from stationd.replay.scenario import scenario_of

WEIGHTS = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)
COLUMNS = ("Weight", "Bill", "Delivered, kWh", "Unfairness", "Early leavers' share")
_FIRST_DAY, _DAYS, _CARS = date(2025, 6, 2), 2, 16
_EARLY_EVERY = 5
_SITE = {
    "site": {"id": "flats", "import_limit_kw": 150},
    "charger_defaults": {"phases": 3, "max_current_a": 32},
    "tariff": {"price_per_kwh": 0.36, "periods": [{"from": "22:00", "to": "06:00", "price_per_kwh": 0.15}]},
}


def evening_sessions(seed: int) -> list[RecordedSession]:
    """Residents stay overnight, visitors for some hours. All state their true energy; some leave early."""
    random, sessions = np.random.default_rng(seed), []
    midnight = datetime(_FIRST_DAY.year, _FIRST_DAY.month, _FIRST_DAY.day, tzinfo=UTC).timestamp()
    for number in range(_DAYS * _CARS):
        arrival = midnight + number // _CARS * DAY_S + 3600 * random.uniform(16, 20)
        visits = number % 2
        stated_s = 3600 * (random.uniform(3, 5) if visits else random.uniform(10, 13))
        kwh = random.uniform(20, 40) if visits else random.uniform(40, 70)
        stay_s = stated_s * (random.uniform(0.3, 0.6) if number % _EARLY_EVERY == 0 else 1)
        stay = arrival, arrival + stay_s
        sessions.append(RecordedSession(str(number), None, None, *stay, kwh, kwh, arrival + stated_s))
    return sessions


def unfairness(outcome: Outcome) -> float:
    """The distance of the cars' energies from their urgency shares, over the energy delivered: 0 to 2.

    A car's urgency is what it still needs over what it could still take by its stated departure. Both are
    measured on what really flowed, quarter-hour by quarter-hour.
    """
    scenario = outcome.scenario
    edges = quarter_edges(scenario.start, scenario.last)
    kwh = np.zeros((len(scenario.sessions), len(edges) - 1))
    for start, end, session, power_kw in outcome.stretches:
        kwh[session] += power_kw * np.diff(np.clip(edges, start, end)) / 3600
    arrival, departure, stated, wanted_kwh = np.array(
        [
            (one.arrival, one.departure, one.stated_departure or one.departure, one.energy_kwh)
            for one in scenario.sessions
        ]
    ).T[:, :, None]
    needed_kwh = np.maximum(wanted_kwh - kwh.cumsum(axis=1) + kwh, 0)
    # All the chargers have one rating, which drops out of the shares.
    urgency = needed_kwh / np.maximum(stated - edges[:-1], np.diff(edges))
    urgency *= np.diff(np.clip(edges, arrival, departure), axis=1)
    shares: Array = urgency / np.maximum(urgency.sum(axis=0), 1e-12)
    return float(np.abs(kwh - shares * kwh.sum(axis=0)).sum() / kwh.sum())


def point(weight: float, sessions: list[RecordedSession]) -> dict[str, float]:
    site = Site.model_validate(_SITE | {"planner": {"fairness": weight}})
    outcome = play(scenario_of(site, sessions, _FIRST_DAY, _DAYS, Inputs.STATED, {}), Strategy.PLANNER)
    played, delivered_kwh = outcome.scenario.sessions, outcome.delivered_kwh()
    early = np.array([one.departure < (one.stated_departure or 0) - 60 for one in played])
    figures = {
        "weight": weight,
        "bill": outcome.bill().total,
        "delivered_kwh": delivered_kwh.sum(),
        "unfairness": unfairness(outcome),
        "early_leaver_share": (delivered_kwh / [one.energy_kwh for one in played])[early].mean(),
    }
    return {key: round(float(value), 4) for key, value in figures.items()}


def study(seed: int) -> dict[str, Any]:
    sessions = evening_sessions(seed)
    return {"seed": seed, "points": [point(weight, sessions) for weight in WEIGHTS]}


def write_report(result: dict[str, Any], path: Path) -> None:
    import plotly.graph_objects as go

    from stationd.output.report import Report

    points, report = result["points"], Report("Cost against fairness")
    report.text(
        f"{_CARS} simulated cars a day share 150 kW for {_DAYS} days, on a tariff with cheap nights "
        f"(seed {result['seed']}). Each weight is one replay through the planner and the guard. "
        "Unfairness is the distance from urgency shares over the energy delivered. A fifth of the "
        "drivers leave early; their share is the part of their energy that they got."
    )
    report.table(COLUMNS, (list(one.values()) for one in points))
    for key, title in (
        ("unfairness", "Unfairness"),
        ("bill", "Bill"),
        ("early_leaver_share", "Early leavers' share"),
    ):
        line = go.Scatter(
            x=[one["weight"] for one in points], y=[one[key] for one in points], mode="lines+markers"
        )
        layout = {"title": title, "xaxis_title": "Fairness weight", "yaxis_rangemode": "tozero"}
        report.chart(go.Figure(line, layout), 280)
    report.write(path)
