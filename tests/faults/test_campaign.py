"""A slice of the campaign; `python -m benchmarks faults` runs all of it."""

import pytest

from controller.chargers import consumers
from controller.guard.circuit import MeteredCircuit
from controller.site.limits import Cause, Reason
from tests.faults.campaign import run_day


@pytest.mark.parametrize("seed", range(10))
def test_a_day_of_faults(seed):
    verdict = run_day(seed)
    assert verdict.failures == []
    assert verdict.counts["kWh"] > 0


def ignore_offline(connector, *arguments):
    return consumers.consumer_of(connector, *arguments) if connector.charger.online else None


def keep_the_last_reading(circuit, now, reading, *arguments, update=MeteredCircuit.update):
    update(circuit, reading.at if reading else now, reading, *arguments)


#: What to replace, with what, and the seed to begin with.
RULES_OFF = {
    "a silent meter is the worst case": (
        "controller.guard.circuit.MeteredCircuit.update",
        keep_the_last_reading,
        0,
    ),
    "a silent charger is budgeted": ("controller.station.core.consumer_of", ignore_offline, 0),
    "accepted is only a claim": ("controller.chargers.connector.Connector.record", lambda *_: None, 0),
    "fail-safe currents fit": (
        "controller.site.wiring.Wiring.failsafe_currents_a",
        lambda self: {one.id: 16 for one in self.site.chargers},
        0,
    ),
    "a start is on disk before its reply": ("controller.ledger.store.Ledger.commit", lambda self: None, 0),
    "the installation is checked": (
        "controller.station.installation.Installation.review",
        lambda *_: None,
        0,
    ),
    "a car is offered current again": ("controller.chargers.car.Car._lasts_s", lambda *_: float("inf"), 0),
    "each stated cause binds": ("controller.guard.reasons.Reasons.of", lambda *_: Reason(Cause.TURN), 0),
}


@pytest.mark.parametrize("rule", RULES_OFF)
def test_the_campaign_fails_without_a_rule(rule, monkeypatch):
    target, replacement, first = RULES_OFF[rule]
    monkeypatch.setattr(target, replacement)
    assert any(run_day(seed).failures for seed in range(first, first + 40))
