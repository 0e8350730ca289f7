"""The coordinator's state as plain data, for JSON."""

import numpy as np

from coordinator.negotiation.admm import Outcome
from coordinator.stations.registry import StationRegistry, StationState
from drivers.clock import iso


def describe(registry: StationRegistry, outcome: Outcome | None, now: float) -> dict[str, object]:
    return {
        "stations": [
            _station(station, registry.present(station), now) for station in registry.stations.values()
        ],
        "last_run": _run(outcome, now) if outcome else None,
    }


def _station(station: StationState, present: bool, now: float) -> dict[str, object]:
    """One station's values right now. The band is the widest that the station may be using."""
    band = station.budget(np.array([now, now + 1]), alive=present)
    award = station.award if station.award and station.award.expires > now else None
    return {
        "id": station.settings.id,
        "bus": station.settings.bus,
        "present": present,
        "acknowledged": award is not None and station.issued.settled,
        "import_kw": award.series(award.import_kw).at(now) if award else None,
        "price_per_kwh": award.series(award.price_per_kwh).at(now) if award else None,
        "max_import_kw": float(band.import_kw[0]),
        "max_export_kw": float(band.export_kw[0]),
    }


def _run(outcome: Outcome, now: float) -> dict[str, object]:
    """`buses` shows the present slot of the agreed schedules; `loading` is of the line that feeds each."""
    flow, feeder = outcome.flow, outcome.flow.feeder
    slot = int(np.searchsorted(outcome.edges[1:-1], now, side="right"))
    voltage_pu, loading = flow.voltage_pu[:, slot].tolist(), flow.loading[:, slot].tolist()
    return {
        "started": iso(outcome.edges[0]),
        "rounds": outcome.rounds,
        "converged": bool(outcome.converged),
        "residuals": [one._asdict() for one in outcome.residuals],
        "violation_pu": outcome.violation_pu,
        "min_voltage_pu": float(flow.voltage_pu.min()),
        "buses": [
            {
                "bus": bus,
                "parent": feeder.buses[feeder.parent[row]] if row else None,
                "voltage_pu": voltage_pu[row],
                "loading": loading[row],
            }
            for row, bus in enumerate(feeder.buses)
        ],
    }
