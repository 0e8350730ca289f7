"""A slice of the campaign; `python -m benchmarks faults` runs all of it."""

import pytest

from controller.connector import Connector
from controller.guard import claims
from controller.guard.plant import Plant
from controller.ledger.store import Ledger
from controller.wiring import Wiring
from tests.faults.campaign import run_day


@pytest.mark.parametrize("seed", range(2, 12))
def test_a_day_of_faults(seed):
    verdict = run_day(seed)
    assert verdict.failures == []
    assert verdict.counts["kWh"] > 0


def ignore_offline(connector, *arguments):
    return claims.claim_of(connector, *arguments) if connector.charger.online else None


RULES_OFF = {
    "a silent meter is the worst case": (
        Plant,
        "_recent",
        lambda self, name, now: self.readings.get(name),
        0,
    ),
    "a silent charger is budgeted": ("controller.station", "claim_of", ignore_offline, 0),
    "accepted is only a claim": (
        Connector,
        "_judge",
        lambda self, now: setattr(self.allowance, "former_a", 0),
        0,
    ),
    "fail-safe currents fit": (
        Wiring,
        "failsafe_currents_a",
        lambda self: {one.id: 16 for one in self.site.chargers},
        0,
    ),
    "a start is on disk before its reply": (Ledger, "commit", lambda self: None, 0),
}


@pytest.mark.parametrize("rule", RULES_OFF)
def test_the_campaign_fails_without_a_rule(rule, monkeypatch):
    owner, name, replacement, seed = RULES_OFF[rule]
    monkeypatch.setattr(*((f"{owner}.{name}",) if isinstance(owner, str) else (owner, name)), replacement)
    assert any(run_day(seed).failures for seed in range(seed, seed + 40))
