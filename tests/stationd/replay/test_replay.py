import csv
import json
from collections import Counter
from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

from controller.planning.matrix import SolverError
from controller.site.file import Site
from drivers.clock import iso
from drivers.files.sessions import RecordedSession
from drivers.series import Series
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.play import play
from stationd.replay.scenario import scenario_of
from tests.support import stationd

HOUR, DAY = 3600.0, 86_400.0
START = datetime(2025, 6, 2, tzinfo=UTC).timestamp()
SITE = {
    "site": {"id": "s", "import_limit_kw": 30},
    "charger_defaults": {"max_current_a": 16},
    "tariff": {
        "price_per_kwh": 0.15,
        "demand_charge_per_kw": 2,
        "periods": [{"from": "07:00", "to": "11:00", "price_per_kwh": 0.4}],
    },
}


def commuters(seed=0, days=range(-4, 2)):
    random, sessions = np.random.default_rng(seed), []
    for day in days:
        for bay in range(6):
            arrival = START + day * DAY + round(HOUR * random.uniform(6, 10))
            stay_s, kwh = round(HOUR * random.uniform(3, 9)), random.uniform(0.5, 30)
            stated = kwh * random.uniform(0.8, 2), arrival + stay_s * random.uniform(0.7, 1.3)
            sessions.append(
                RecordedSession(f"{day}/{bay}", f"bay{bay}", None, arrival, arrival + stay_s, kwh, *stated)
            )
    return sessions


def weather(seed=0):
    random, edges = np.random.default_rng(seed), START + 1800 * np.arange(-4 * 48, 2 * 48 + 1)
    sun = np.maximum(-np.cos(edges[:-1] / DAY * 2 * np.pi), 0)
    shapes = {"load": 15, "pv": 40 * sun, "price": 0.3}
    return {name: Series(edges, shape * random.uniform(0.3, 1, len(sun))) for name, shape in shapes.items()}


def run(strategy, sessions, inputs=Inputs.STATED, series=None, days=2, **sections):
    site = Site.model_validate(SITE | sections)
    return play(scenario_of(site, sessions, date(2025, 6, 2), days, inputs, series or {}), strategy)


def total_kw(outcome, sessions=None):
    """The cars' power between the edges of the import."""
    middles = (outcome.import_kw.edges[1:] + outcome.import_kw.edges[:-1]) / 2
    stretches = [one for one in outcome.stretches if sessions is None or one.session in sessions]
    return sum(one.power_kw * ((one.start < middles) & (middles < one.end)) for one in stretches)


def assert_same_energies(outcome, one_kw, other_kw):
    """A car's last second is spread over the import's interval, so powers differ by a second's energy."""
    assert np.abs((one_kw - other_kw) * np.diff(outcome.import_kw.edges)).max() <= 2 * 11.04


@pytest.mark.parametrize("strategy", Strategy)
def test_cars_draw_only_while_plugged_in_and_only_what_they_took(strategy):
    outcome = run(strategy, commuters())
    sessions, floor_kw = outcome.scenario.sessions, 0 if strategy is Strategy.HINDSIGHT else 4.14
    assert len(sessions) == 12
    for start, end, session, power_kw in outcome.stretches:
        assert sessions[session].arrival <= start < end <= sessions[session].departure
        assert floor_kw - 1e-6 <= power_kw <= 11.04 + 1e-6
    wanted_kwh = np.array([one.energy_kwh for one in sessions])
    assert (outcome.delivered_kwh() <= wanted_kwh + 1e-6).all()
    assert outcome.delivered_kwh().sum() > 0.9 * wanted_kwh.sum()
    assert_same_energies(outcome, total_kw(outcome), outcome.import_kw.values)
    assert (total_kw(outcome).max() <= 30 + 1e-6) == (strategy is not Strategy.UNCONTROLLED)


def test_a_car_that_is_full_within_a_second_draws_its_whole_power_until_then():
    car = replace(commuters()[-1], energy_kwh=11.04 * 1.25 / HOUR)
    ((start, end, _, power_kw),) = run(Strategy.EQUAL, [car]).stretches
    assert (end - start, power_kw) == pytest.approx((1.25, 11.04))


def test_a_lone_car_is_served_in_bursts_under_a_peak_below_its_floor():
    car = RecordedSession("one", "bay", None, START + 12 * HOUR, START + 15 * HOUR, 3.0, None, None)
    figures = run(Strategy.PLANNER, [car], Inputs.TRUE, days=1).figures()
    assert figures["delivered_kwh"] > 2.8 and figures["peak_kw"] < 4.14


def test_the_planner_lands_between_hindsight_and_least_laxity():
    strategies = Strategy.HINDSIGHT, Strategy.PLANNER, Strategy.LEAST_LAXITY
    best, ours, plain = (run(strategy, commuters(), Inputs.TRUE).figures() for strategy in strategies)
    assert best["bill"] - 0.01 <= ours["bill"] < 0.9 * plain["bill"]
    assert ours["delivered_kwh"] == pytest.approx(ours["wanted_kwh"], rel=0.005)


@pytest.mark.parametrize("inputs", Inputs)
def test_changing_the_future_does_not_change_the_past(inputs):
    moment, sessions, series = START + 9.25 * HOUR, commuters(), weather()
    # Later arrivals differ, on other chargers too. Unless it was told, so does the end of each car present.
    changed = [replace(one, charger=f"a{one.charger}") for one in commuters(1) if one.arrival > moment]
    for one in (one for one in sessions if one.arrival <= moment):
        open_end = one.departure > moment and one.energy_kwh > 11.04 * (moment - one.arrival) / HOUR
        if open_end and inputs is not Inputs.TRUE:
            one = replace(one, departure=one.departure + HOUR, energy_kwh=one.energy_kwh + 5)
        changed.append(one)
    # Today's prices are public, and tomorrow's are not yet.
    other, known_until = weather(1), {"load": moment + 900, "pv": moment + 900, "price": START + DAY}
    changed_series = {
        name: Series(one.edges, np.where(one.edges[:-1] < known_until[name], one.values, other[name].values))
        for name, one in series.items()
    }
    battery = {"capacity_kwh": 30, "power_kw": 15}
    outcomes = [
        run(Strategy.PLANNER, one, inputs, two, days=1, battery=battery)
        for one, two in ((sessions, series), (changed, changed_series))
    ]
    pasts = [
        sorted(
            (one.start, min(one.end, moment), one.session, round(one.power_kw, 1))
            for one in outcome.stretches
            if one.start < moment
        )
        for outcome in outcomes
    ]
    assert pasts[0] == pasts[1] and pasts[0]
    before = np.arange(START, moment + 1, 900)
    assert outcomes[0].import_kw.means(before) == pytest.approx(outcomes[1].import_kw.means(before), abs=1e-9)
    assert outcomes[0].figures() != outcomes[1].figures()


@pytest.mark.parametrize("strategy", [Strategy.PLANNER, Strategy.EQUAL, Strategy.HINDSIGHT])
def test_battery_pv_and_building_balance_within_the_limits(strategy):
    series, connection = weather(), SITE["site"] | {"export_limit_kw": 5}
    outcome = run(
        strategy, commuters(), series=series, battery={"capacity_kwh": 30, "power_kw": 15}, site=connection
    )
    edges, import_kw, battery_kw = (
        outcome.import_kw.edges,
        outcome.import_kw.values,
        outcome.battery_kw.values,
    )
    used_kw = series["load"].means(edges) + total_kw(outcome) + battery_kw
    assert_same_energies(outcome, import_kw + outcome.pv_kw.values, used_kw)
    assert_same_energies(outcome, import_kw, np.maximum(import_kw, -5))
    assert import_kw.max() <= 30.01
    stored_kwh = 15 + np.cumsum(np.where(battery_kw > 0, 0.95, 1 / 0.95) * battery_kw * np.diff(edges) / HOUR)
    assert stored_kwh.min() >= 2.95 and stored_kwh.max() <= 27.05 and np.ptp(stored_kwh) > 10


@pytest.mark.parametrize("strategy", [Strategy.PLANNER, Strategy.HINDSIGHT])
def test_a_circuit_holds(strategy):
    chargers = [{"id": f"bay{bay}"} | ({"circuit": "cellar"} if bay < 3 else {}) for bay in range(6)]
    outcome = run(strategy, commuters(), circuits=[{"id": "cellar", "max_current_a": 10}], chargers=chargers)
    behind = {index for index, one in enumerate(outcome.scenario.sessions) if one.charger < "bay3"}
    assert total_kw(outcome, behind).max() == pytest.approx(6.9, abs=1e-6)


def test_cars_share_by_least_laxity_while_the_solver_fails(monkeypatch):
    def fail(job):
        raise SolverError("no optimum")

    monkeypatch.setattr("stationd.replay.control.make_plan", fail)
    ours, plain = (
        run(strategy, commuters()).figures() for strategy in (Strategy.PLANNER, Strategy.LEAST_LAXITY)
    )
    assert ours["delivered_kwh"] == pytest.approx(plain["delivered_kwh"], rel=0.01)


def test_dc_chargers_draw_their_losses_from_the_grid():
    defaults = {"kind": "dc", "max_power_kw": 50, "efficiency": 0.9}
    outcome = run(Strategy.PLANNER, commuters(), charger_defaults=defaults)
    imported_kwh = outcome.import_kw.values @ np.diff(outcome.import_kw.edges) / HOUR
    assert outcome.delivered_kwh().sum() == pytest.approx(0.9 * imported_kwh)
    assert outcome.import_kw.values.max() <= 30.01


@pytest.mark.parametrize("charger", [None, "the same"])
def test_sessions_without_a_charger_of_their_own_are_all_played(charger):
    sessions = [replace(one, charger=charger) for one in commuters()]
    outcome = run(Strategy.EQUAL, sessions)
    assert outcome.delivered_kwh().sum() == pytest.approx(
        run(Strategy.EQUAL, commuters()).delivered_kwh().sum(), rel=0.01
    )
    assert bool(outcome.scenario.warnings) == bool(charger)


def test_a_listed_site_turns_away_what_it_has_no_connector_for():
    outcome = run(Strategy.EQUAL, commuters(), chargers=[{"id": "only", "connectors": 2}])
    assert (outcome.delivered_kwh() > 0).sum() == 4
    assert "8 sessions found every connector taken" in outcome.scenario.warnings[-1]


@pytest.fixture
def files(tmp_path):
    (tmp_path / "site.toml").write_text(
        '[site]\nid = "s"\ntimezone = "Europe/Berlin"\nimport_limit_kw = 30\n[tariff]\nprice_per_kwh = 0.25\n'
    )
    rows = [f"={one.id},{iso(one.arrival)},{iso(one.departure)},{one.energy_kwh:.3f}" for one in commuters()]
    (tmp_path / "sessions.csv").write_text("\n".join(["session_id,start,end,energy (kWh)", *rows]))
    hours = [f"{iso(START + hour * HOUR)},{hour % 24 * 10},3" for hour in range(-24, 72)]
    (tmp_path / "series.csv").write_text("\n".join(["time,a (EUR/MWh),b (kW)", *hours]))
    return tmp_path


def replay(files, *more, start="2025-06-02"):
    return stationd(
        "replay", "site.toml", "--sessions", "sessions.csv", "--start", start, "--days", 2, *more, cwd=files
    )


def test_the_command_prints_json_and_writes_a_trace_and_a_report(files):
    series = "--prices", "series.csv", "--load", "series.csv", "--table", "load.column=b (kW)"
    done = replay(
        files, *series, "--sessions", "sessions.csv", "--trace", "trace.csv", "--report", "r.html", "--json"
    )
    assert (done.returncode, done.stderr) == (0, "")
    figures, kwh, cost = json.loads(done.stdout), Counter(), 2 * 3 * sum(range(24)) / 100
    with (files / "trace.csv").open() as file:
        for row in csv.DictReader(file):
            start, end = (datetime.fromisoformat(row[key]).timestamp() for key in ("start", "end"))
            kwh[row["session_id"]] += float(row["power_kw"]) * (end - start) / HOUR
            seconds = np.arange(start, end)
            cost += (
                float(row["power_kw"]) * np.minimum(end - seconds, 1) @ (seconds // HOUR % 24) / 100 / HOUR
            )
    assert figures["sessions"] == len(kwh) == 12 and "'=0/0" in kwh
    assert (figures["delivered_kwh"], figures["bill"]) == pytest.approx((kwh.total(), cost), abs=0.01)
    page = (files / "r.html").read_text()
    assert (
        all(f"<td>{strategy}</td>" in page for strategy in Strategy) and "<script src" not in page[-500_000:]
    )
    assert replay(files, *series, "--json").stdout == done.stdout


@pytest.mark.parametrize(
    ("more", "start", "message"),
    [
        ((), "2024-06-02", "sessions.csv: no session arrives"),
        (("--pv", "series.csv", "--load", "series.csv", "--column", "b"), "2025-06-02", "--table"),
        (("--table", "prices.colour=red"), "2025-06-02", "FILE.FLAG=VALUE"),
        (("--trace", "sessions.csv"), "2025-06-02", "sessions.csv: cannot write there: the command already"),
    ],
)
def test_bad_input_exits_2_with_its_cause(files, more, start, message):
    done = replay(files, *more, start=start)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_two_scarce_days_at_jpl_come_close_to_hindsight(data_dir, cases_dir):
    sessions = data_dir / "sessions" / "acn_jpl_2019-09-01_2019-12-31.csv.gz"
    command = (
        "replay",
        cases_dir / "jpl-tight.toml",
        "--sessions",
        sessions,
        "--start",
        "2019-09-10",
        "--days",
        2,
    )
    ours, best = (
        json.loads(stationd(*command, "--inputs", "true", "--strategy", strategy, "--json").stdout)
        for strategy in ("planner", "hindsight")
    )
    assert ours["peak_kw"] <= 70
    assert 0.98 * best["delivered_kwh"] <= ours["delivered_kwh"] <= best["delivered_kwh"]
