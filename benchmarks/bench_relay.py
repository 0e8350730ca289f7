"""100 sessions to a strict back office, through outages and kills. Needs `npm install` in tests/peers."""

import asyncio
import tempfile
from pathlib import Path

from benchmarks.harness import Result
from tests.controller.services.backoffice.campaign import CAN_RUN, Campaign

SESSIONS, CHARGERS = 100, 8


def run():
    if not CAN_RUN:
        return
    with tempfile.TemporaryDirectory() as directory:
        outcome = asyncio.run(Campaign(Path(directory), seed=1).play(SESSIONS, CHARGERS))
    upsets = ", ".join(f"{times} {kind}" for kind, times in sorted(outcome.upsets.items()))
    yield Result(
        "Relayed sessions with the right energy and id",
        f"{outcome.sessions} ({outcome.energy_kwh:.2f} kWh, {outcome.remote_stops} remote stops); {upsets}",
        f"all {SESSIONS}",
        outcome.sessions == SESSIONS,
    )
    yield Result(
        "Relayed messages that are invalid, out of order or needlessly repeated",
        f"{len(outcome.problems)} of {outcome.messages}; {outcome.repeats} identical retries"
        + "".join(f"; {problem}" for problem in outcome.problems[:3]),
        "none",
        not outcome.problems,
    )
    yield Result(
        "Site limit while relaying",
        f"{outcome.limit_violations} violations; at most {outcome.peak_share:.1%} of the limit",
        "holds",
        outcome.limit_violations == 0 and outcome.peak_share <= 1 + 1e-6,
    )
