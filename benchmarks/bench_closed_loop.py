"""A day of recorded sessions at four stations, with and without the coordinator. Needs STATIOND_DATA."""

import asyncio
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Result
from tests.coordinator.closed_loop import play_day, read_inputs


def run():
    if not os.environ.get("STATIOND_DATA"):
        return
    inputs = read_inputs(Path(os.environ["STATIOND_DATA"]))
    with tempfile.TemporaryDirectory() as directory:
        alone = asyncio.run(play_day(inputs, Path(directory), False))
        # With the default 24 hours, the 96 runs take several times as long.
        together = asyncio.run(play_day(inputs, Path(directory), True, horizon_hours=4))

    def summary(day):
        return (
            f"{day.min_voltage_pu:.5f} pu, {day.quarters_outside} quarter-hours outside; "
            f"{day.delivered_kwh:,.0f} of {day.wanted_kwh:,.0f} kWh for ${day.energy_cost:.2f}"
        )

    yield Result(
        "Closed-loop day, stations alone", summary(alone), "below 0.94 pu", alone.quarters_outside > 0
    )
    yield Result(
        "Closed-loop day, coordinated",
        f"{summary(together)}; rounds: median {np.median(together.rounds):g}, most {max(together.rounds)}",
        "0.94 pu at every moment",
        together.min_voltage_pu >= 0.94 - 2e-5,
    )
