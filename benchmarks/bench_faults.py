"""The fault campaign: 1,000 random site-days. It takes about half an hour of CPU."""

import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import Result
from tests.faults.campaign import FAULTS, run_day

DAYS = int(os.environ.get("STATIOND_FAULT_DAYS", "1000"))


def run():
    counts, failures, longest_s = Counter(), [], 0.0
    with ProcessPoolExecutor() as pool:
        for verdict in pool.map(run_day, range(DAYS), chunksize=5):
            counts += verdict.counts
            failures += verdict.failures
            longest_s = max(longest_s, verdict.longest_s)
            for failure in verdict.failures:
                print(failure, flush=True)
    faults = sum(counts[fault] for fault in set(FAULTS))
    what = f"Failures in {DAYS:,} site-days, with {faults:,} faults and {counts['sessions']:,} sessions"
    yield Result(what, str(len(failures)), "0", not failures)
    what = f"Longest curable stretch of {counts['overloads']:,} overloads"
    yield Result(what, f"{longest_s:.1f} s", "at most 10 s", longest_s <= 10)
