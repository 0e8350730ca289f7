import pickle
from dataclasses import replace

import numpy as np
import pytest

from controller.planning.respond import respond
from coordinator.feeder.flow import TOLERANCE_PU
from coordinator.negotiation.admm import Negotiation
from stationd.studies.coordination import negotiate
from stationd.studies.coordination_case import Case
from tests.stationd.studies.feeder_cases import random_case, small_changes

CONGESTED = 21  # hourly slots, with the lowest voltage at its limit


def parts(data):
    case = Case.model_validate(data)
    return case.market(), {station.id: case.problem(station) for station in case.stations}


def run(market, problems, answers=lambda name, round_number: True, rounds=60):
    negotiation = Negotiation.start(market)
    while not negotiation.converged and negotiation.rounds < rounds:
        signals = negotiation.signals()
        names = [name for name in problems if answers(name, negotiation.rounds)]
        negotiation = negotiation.step({name: respond(problems[name], *signals[name]) for name in names})
        negotiation = pickle.loads(pickle.dumps(negotiation))
    return negotiation


def table(outcome, field):
    return np.array([getattr(share, field) for share in outcome.stations.values()])


@pytest.fixture(scope="module")
def agreed():
    market, problems = parts(random_case(CONGESTED))
    return market, problems, run(market, problems).finish()


def test_a_price_is_the_marginal_cost_of_energy_and_losses_plus_congestion(agreed):
    market, _, outcome = agreed
    import_kw, price = table(outcome, "import_kw"), table(outcome, "price_per_kwh")
    premiums = []
    for slot, voltage_pu in enumerate(outcome.flow.voltage_pu.min(axis=0)):
        more_kw = import_kw.copy()
        more_kw[1, slot] += 0.01
        marginal = (sum(market.costs(market.flow(more_kw))) - sum(market.costs(outcome.flow))) / 0.01
        if voltage_pu > 0.9401:
            assert price[1, slot] == pytest.approx(marginal, abs=1e-4)
        premiums.append(price[1, slot] - marginal)
    assert min(premiums) > -1e-4
    assert max(premiums) > 0.01
    assert outcome.flow.voltage_pu.min() == pytest.approx(0.94, abs=TOLERANCE_PU)


@pytest.mark.parametrize("rounds", [0, 1, 3])
def test_bands_are_safe_whenever_the_negotiation_is_cut_short(agreed, rounds):
    market, problems, _ = agreed
    held = tuple(replace(station, held_import_kw=10.0, held_export_kw=0.0) for station in market.stations)
    outcome = run(replace(market, stations=held), problems, rounds=rounds).finish()
    assert not outcome.converged
    assert market.flow(table(outcome, "import_band_kw")).excess_pu.max() <= TOLERANCE_PU
    assert market.flow(-table(outcome, "export_band_kw")).excess_pu.max() <= TOLERANCE_PU


def test_the_others_settle_around_a_station_that_never_answers(agreed):
    market, problems, _ = agreed
    dead, *others = market.stations
    market = replace(market, stations=(replace(dead, held_import_kw=25.0, held_export_kw=0.0), *others))
    outcome = run(market, problems, lambda name, _: name != dead.id).finish()
    share = outcome.stations[dead.id]
    assert outcome.converged
    assert outcome.alarm is None
    assert not share.heard
    assert {*share.import_kw, *share.import_band_kw} == {25.0}


@pytest.mark.parametrize(
    "silent", [lambda round_number: round_number in (1, 4), lambda round_number: round_number > 2]
)
def test_a_station_that_falls_silent_does_not_stop_agreement(agreed, silent):
    market, problems, _ = agreed
    outcome = run(market, problems, lambda name, number: name != "S2" or not silent(number)).finish()
    assert outcome.converged
    assert outcome.alarm is None


def test_nonsense_is_silence_and_no_schedule_passes_a_connection(agreed):
    market = agreed[0]
    answers = {
        "S0": np.full(24, np.nan),
        "S1": np.zeros(3),
        "S2": np.full(24, 1e12),
        "stranger": np.zeros(24),
    }
    outcome = Negotiation.start(market).step(answers).finish()
    assert [share.heard for share in outcome.stations.values()][:3] == [False, False, True]
    assert outcome.stations["S2"].import_kw.max() == market.stations[2].import_limit_kw
    assert np.isfinite(table(outcome, "price_per_kwh")).all()


def test_a_warm_start_needs_few_rounds_after_a_small_change(agreed):
    for data in small_changes(random_case(CONGESTED)):
        outcome, _ = negotiate(*parts(data), previous=agreed[2])
        assert outcome.converged
        assert outcome.rounds <= 5


def test_a_warm_start_follows_the_clock_and_the_stations(agreed):
    market, _, outcome = agreed
    stations = (replace(market.stations[0], id="new"), market.stations[1])
    signals = Negotiation.start(
        replace(market, edges=market.edges + 7200, stations=stations), outcome
    ).signals()
    assert signals["S1"].target_kw == pytest.approx([*outcome.stations["S1"].import_kw[2:], 0, 0])
    assert not signals["new"].target_kw.any()


def test_the_currency_does_not_matter(agreed):
    data = random_case(CONGESTED)
    for key in ("buy_price", "sell_price", "loss_price"):
        data[key] = [150 * price for price in data[key]]
    for battery in filter(None, (station.get("battery") for station in data["stations"])):
        battery["wear_per_kwh"] *= 150
    outcome, _ = negotiate(*parts(data))
    assert abs(outcome.rounds - agreed[2].rounds) <= 3
    assert table(outcome, "price_per_kwh") / 150 == pytest.approx(table(agreed[2], "price_per_kwh"), abs=2e-3)


def test_a_feeder_without_stations_is_still_checked(agreed):
    market = replace(agreed[0], stations=(), load_scale=np.ones(24))
    assert "bus 18 is at 0.91309 pu, below 0.94" in Negotiation.start(market).step({}).finish().alarm
