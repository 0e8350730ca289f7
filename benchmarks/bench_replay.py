"""A month's replay against acnportal's least-laxity run on the same sessions. Needs STATIOND_DATA."""

import json
import os
import subprocess
import sys
import tempfile
from datetime import date
from pathlib import Path

from benchmarks.harness import Result, cpu_s
from drivers.files.options import TableOptions
from drivers.files.sessions import read_sessions
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.play import play
from stationd.replay.scenario import scenario_of
from stationd.station.sitefile import read_site

#: acnportal needs numpy and pandas below 2, so it cannot share our environment.
PEER = ("acnportal==0.3.3", "numpy<2", "pandas<2", "setuptools<80")


def peer_python():
    home = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "stationd", "acnportal")
    python = home / "bin" / "python"
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEER], check=True, capture_output=True)
        (home / "ready").touch()
    return python


def peer_s(scenario):
    """The CPU time of its simulation alone, without imports or reading."""
    case = {
        "start": scenario.start,
        "voltage_v": scenario.site.site.voltage_v,
        "limit_kw": scenario.site.site.limit_kw,
        "max_kw": scenario.rated_kw(scenario.site.chargers[0]),
        "sessions": [
            (one.charger, one.arrival - scenario.start, one.departure - scenario.start, one.energy_kwh)
            for one in scenario.sessions
        ],
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.json")
        path.write_text(json.dumps(case))
        command = [peer_python(), Path(__file__).with_name("acnportal_run.py"), path]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
    return json.loads(done.stdout)["cpu_s"]


def compare(site_file, sessions):
    scenario = scenario_of(read_site(site_file), sessions, date(2019, 9, 1), 30, Inputs.TRUE, {})
    theirs_s = peer_s(scenario)
    for strategy in (Strategy.PLANNER, Strategy.LEAST_LAXITY):
        ours_s = cpu_s(lambda: play(scenario, strategy), 1)  # noqa: B023
        yield Result(
            f"A month at JPL, {scenario.site.site.limit_kw:g} kW: {strategy}, against acnportal",
            f"{ours_s / theirs_s:.2f} of its time ({ours_s:.1f} s, {theirs_s:.1f} s)",
            "at most 0.5",
            ours_s <= theirs_s / 2,
        )


def run():
    if not os.environ.get("STATIOND_DATA"):
        print("bench_replay: skipped, as STATIOND_DATA is not set", file=sys.stderr)
        return
    data = Path(os.environ["STATIOND_DATA"])
    files = sorted((data / "sessions").glob("acn_jpl_*"))
    sessions = [one for path in files for one in read_sessions(path, TableOptions()).sessions]
    for case in ("jpl-tight.toml", "jpl.toml"):
        yield from compare(data.parent / "cases" / case, sessions)
