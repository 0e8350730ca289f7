"""What `inspect --as feeder` shows."""

from pathlib import Path
from typing import Any

import numpy as np

from coordinator.feeder import build_feeder, power_flow
from drivers.errors import InputError
from drivers.files.feeder import read_feeder


def inspect_feeder(path: Path) -> dict[str, Any]:
    """The AC power flow at the file's own load. `rows` counts buses, and `skipped` the lines left open."""
    network, skipped = read_feeder(path)
    feeder = build_feeder(network, path)
    flow = power_flow(feeder, np.ones(1))
    load_kw = float(feeder.load_kva.real.sum())
    if not flow.solved.all():
        raise InputError(
            f"{path}: the voltage collapses under the load of {load_kw:,.0f} kW; check the units"
        )
    return {
        "rows": len(feeder.buses),
        "skipped": skipped,
        "base_kv": feeder.base_kv,
        "load_kw": round(load_kw, 4),
        "loss_kw": round(float(flow.loss_kw[0]), 4),
        "min_voltage_pu": round(float(flow.voltage_pu.min()), 6),
        "min_voltage_bus": feeder.buses[int(flow.voltage_pu.argmin())],
        "v_min_pu": feeder.v_min_pu,
        "v_max_pu": feeder.v_max_pu,
    }
