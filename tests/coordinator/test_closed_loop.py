import numpy as np
import pytest

from tests.coordinator.closed_loop import play_day, read_inputs


async def test_metered_imports_keep_a_feeder_within_limits_that_stations_alone_break(data_dir, tmp_path):
    """The morning rush. benchmarks/bench_closed_loop.py plays the whole day."""
    inputs, hours = read_inputs(data_dir), (8, 8.5)
    alone = await play_day(inputs, tmp_path, False, hours)
    together = await play_day(inputs, tmp_path, True, hours, horizon_hours=2)
    assert alone.quarters_outside > 0
    assert together.min_voltage_pu >= 0.94 - 2e-5
    assert together.metered_kwh.sum() > 0.5 * alone.metered_kwh.sum()
    settled_kwh = np.array([row.metered_kwh for row in together.settlement]).reshape(4, -1)
    assert settled_kwh == pytest.approx(together.metered_kwh, abs=0.01)
    assert all(row.cost is not None for row in together.settlement)
