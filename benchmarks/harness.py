"""Each benchmark module has `run()`, which yields results; `python -m benchmarks [NAME...]` prints them."""

import time
from typing import NamedTuple


class Result(NamedTuple):
    what: str
    measured: str
    target: str
    met: bool


def cpu_s(job, repeats=5):
    """The least CPU time of `job` over some runs, which other load on the machine disturbs least."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)
