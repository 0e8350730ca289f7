"""What happened in a replay, and its figures."""

import csv
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.site.tariff import Bill
from drivers.errors import InputError
from drivers.files.export import inert
from drivers.series import Array, Series
from stationd.replay.choices import Strategy
from stationd.replay.scenario import Scenario

#: A car that got this share of its energy counts as served.
_SERVED = 0.99


class Stretch(NamedTuple):
    """One car at one power."""

    start: float
    end: float
    session: int  # an index into the scenario's
    power_kw: float


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    strategy: Strategy
    stretches: list[Stretch]
    #: The site's powers, between the same edges. PV is after curtailment.
    import_kw: Series
    battery_kw: Series
    pv_kw: Series

    def delivered_kwh(self) -> Array:
        start, end, session, power_kw = np.array(self.stretches).reshape(-1, 4).T
        kwh = np.bincount(session.astype(int), power_kw * (end - start) / 3600, len(self.scenario.sessions))
        return kwh.astype(float)

    def bill(self) -> Bill:
        scenario = self.scenario
        return scenario.tariff.bill(self.import_kw, scenario.site.site.zone, scenario.series, scenario.end)

    def figures(self) -> dict[str, object]:
        scenario = self.scenario
        wanted_kwh = np.array([session.energy_kwh for session in scenario.sessions])
        delivered_kwh = self.delivered_kwh()
        bill, value = self.bill(), scenario.tariff.energy_value_per_kwh
        amounts = {
            "wanted_kwh": wanted_kwh.sum(),
            "delivered_kwh": delivered_kwh.sum(),
            "peak_kw": bill.peak_kw,
            "bill": bill.total,
            "energy_cost": bill.energy,
            "demand_charge": bill.demand,
            "margin": None if value is None else value * delivered_kwh.sum() - bill.total,
        }
        return {
            "strategy": str(self.strategy),
            "sessions": len(scenario.sessions),
            "served": int((delivered_kwh >= _SERVED * wanted_kwh).sum()),
        } | {key: None if amount is None else round(float(amount), 4) for key, amount in amounts.items()}

    def write_trace(self, path: Path) -> None:
        zone, sessions = self.scenario.site.site.zone, self.scenario.sessions
        try:
            with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(("start", "end", "session_id", "power_kw"))
                for start, end, session, power_kw in sorted(self.stretches):
                    # Rounded down, so that the rows never add up to more than really flowed.
                    power = f"{(power_kw + 1e-12) // 1e-6 * 1e-6:.6f}"
                    times = [
                        datetime.fromtimestamp(utc, zone).isoformat("T", "milliseconds")
                        for utc in (start, end)
                    ]
                    if times[0] != times[1]:
                        writer.writerow((*times, _as_text(sessions[session].id), power))
        except OSError as error:
            raise InputError(f"{path}: cannot write the trace: {error.strerror}") from error


def _as_text(name: str) -> str:
    """A signed whole number is no formula, and stays as the file has it."""
    return name if name[1:].isdecimal() else inert(name)
