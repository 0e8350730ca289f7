import importlib
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    names = sys.argv[1:] or sorted(path.stem[6:] for path in Path(__file__).parent.glob("bench_*.py"))
    missed = False
    for name in names:
        for result in importlib.import_module(f"benchmarks.bench_{name}").run():
            verdict = "met" if result.met else "**missed**"
            print(
                f"| `{name}` | {result.what} | {result.measured} | {result.target} | {verdict} |", flush=True
            )
            missed |= not result.met
    sys.exit(missed)
