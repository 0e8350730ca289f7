import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=50,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """Public data sets, which are not ours to redistribute."""
    if not os.environ.get("STATIOND_DATA"):
        pytest.skip("STATIOND_DATA does not point at the public data sets")
    return Path(os.environ["STATIOND_DATA"])


@pytest.fixture(scope="session")
def cases_dir(data_dir):
    """Benchmark cases with reference results, kept beside the data sets."""
    if not (data_dir.parent / "cases").is_dir():
        pytest.skip("there is no folder of cases beside STATIOND_DATA")
    return data_dir.parent / "cases"
