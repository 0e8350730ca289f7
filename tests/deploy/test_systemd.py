import re
import shutil
import subprocess
import sys

import pytest

from tests.deploy.daemons import on_free_port, service
from tests.deploy.manual import ROOT

UNITS = sorted((ROOT / "deploy/systemd").glob("*.service"))
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True, check=False)


@needs_systemd
@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_systemd_accepts_the_unit_and_finds_it_well_confined(unit, tmp_path):
    copy = tmp_path / unit.name  # `verify` wants the program to exist
    copy.write_text(unit.read_text().replace("/opt/stationd/current/bin/stationd", sys.executable))
    verified = analyze("verify", copy)
    assert verified.returncode == 0, verified.stderr
    assert unit.name not in verified.stdout + verified.stderr  # a misspelt key is only a warning
    exposure = re.search(
        r"exposure level for \S+ ([\d.]+)", analyze("security", "--offline=true", copy).stdout
    )
    assert float(exposure[1]) <= 2


@pytest.mark.parametrize(
    ("unit", "example", "server"),
    [("stationd", "depot", "ocpp"), ("stationd-coordinator", "feeder", "broker")],
)
def test_the_units_command_reports_ready_feeds_the_watchdog_and_stops_cleanly(
    unit, example, server, tmp_path
):
    command = re.search(r"ExecStart=\S+ (\w+) ", (ROOT / f"deploy/systemd/{unit}.service").read_text())[1]
    text = (ROOT / f"examples/{example}.toml").read_text()
    text = re.sub(r'address = ".*"', "simulated = true", text)
    (tmp_path / "file.toml").write_text(on_free_port(on_free_port(text, server)[0], "http")[0])
    with service(command, tmp_path / "file.toml") as daemon:
        assert [daemon.hear() for _ in range(3)] == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
        daemon.process.terminate()
        while (state := daemon.hear()) == "WATCHDOG=1":
            pass
        assert (state, daemon.process.wait(60)) == ("STOPPING=1", 0)
