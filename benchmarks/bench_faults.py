"""The fault campaign: 1,000 random site-days. It takes over an hour of CPU."""

import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import Result
from tests.faults.campaign import FAULTS, run_day

DAYS = int(os.environ.get("STATIOND_FAULT_DAYS", "1000"))
FIRST_SEED = int(os.environ.get("STATIOND_FAULT_SEED", "0"))


def run():
    counts, failed_days, longest_s = Counter(), 0, Counter()
    with ProcessPoolExecutor() as pool:
        for verdict in pool.map(run_day, range(FIRST_SEED, FIRST_SEED + DAYS), chunksize=2):
            counts += verdict.counts
            failed_days += bool(verdict.failures)
            longest_s |= Counter(verdict.longest_s)
            for failure in verdict.failures:
                print(failure, flush=True)
    faults = sum(counts[fault] for fault in set(FAULTS))
    what = f"Failed days of {DAYS:,} from seed {FIRST_SEED:,}"
    what += f", with {faults:,} faults and {counts['sessions']:,} sessions"
    yield Result(what, str(failed_days), "0", not failed_days)
    honest_s = longest_s.pop("honest devices", 0.0)
    others = ", ".join(f"{kind} {seconds:.0f} s" for kind, seconds in sorted(longest_s.items()))
    what = f"Longest curable stretch of {counts['overloads']:,} overloads, with honest devices"
    yield Result(what, f"{honest_s:.1f} s; with trouble: {others}", "at most 10 s", honest_s <= 10)
