"""The commands with their arguments and flags, and the fields that they print under `--json`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import typer.main

from stationd.cli import build_app
from tests.support import free_port
from tests.surface.daemons import refusing_port
from tests.surface.models import ROOT
from tests.surface.names import input_line, under, value_lines

#: A small run of each command that has `--json`, by the heading of its lines. List a new command here.
RUNS = {
    "check": "check site.toml --probe",
    "demo": "demo --seconds 0",
    "flexibility": "flexibility case.json",
    "inspect --as feeder": "inspect network.json --as feeder",
    "inspect --as power": "inspect power.csv --as power --timezone UTC",
    "inspect --as prices": "inspect prices.csv --as prices --timezone UTC",
    "inspect --as sessions": "inspect sessions.csv --as sessions --timezone UTC",
    "replay": "replay site.toml --sessions sessions.csv --start 2024-03-14 --days 1 --strategy hindsight",
    "simulate": "simulate simulated.toml --seconds 0",
    "study admission": "study admission --seeds 1",
    "study admission CASE": "study admission requests.json",
    "study coordination": "study coordination case.json",
    "study demand-response": "study demand-response --seeds 1",
    "study fairness": "study fairness",
    # A report adds the variations to the JSON as well.
    "study routing": "study routing --seeds 1 --report routing.html",
}
#: One interpreter runs them all, because the imports take longer than most of the commands.
_RUNNER = """
import os, sys
from stationd.cli import main
folder, *runs = sys.argv[1:]
os.chdir(folder)
for run in runs:
    sys.argv = ["stationd", *run.split(), "--json"]
    try:
        main()
    except SystemExit:
        print(end="\\0")
"""
_SITE = """
site = {{ id = "site", max_current_a = 63 }}
ocpp = {{ listen = "127.0.0.1:{ocpp_port}" }}
meter = {{ address = "127.0.0.1:{meter_port}", worst_case_load_kw = 5 }}
tariff = {{ price_per_kwh = 0.3 }}
chargers = [{{ id = "CP1" }}]
"""
_NETWORK = {
    "base_kv": 10,
    "slack_bus": 1,
    "lines": [{"from": 1, "to": 2, "r_ohm": 0.1, "x_ohm": 0.1}],
    "loads": [{"bus": 2, "p_kw": 10}],
}
_CAR = {
    "capacity_kwh": 50,
    "soc_start": 0.5,
    "soc_required": 0.6,
    "arrive_slot": 0,
    "depart_slot": 2,
    "max_kw": 11,
}
_CASE = {
    "slot_minutes": 60,
    "feeder": _NETWORK,
    "buy_price": [0.1, 0.2],
    "sell_price": [0, 0],
    "loss_price": [0, 0],
    "stations": [{"id": "a", "bus": 2, "import_limit_kw": 50, "vehicles": [_CAR]}],
}
_REQUESTS = {
    "feeder_headroom_kw": 20,
    "stations": [{"id": "a", "headroom_kw": 20, "requests": [{"id": "car", "drive_min": 5, "power_kw": 11}]}],
}
_FILES = {
    "network.json": json.dumps(_NETWORK),
    "case.json": json.dumps(_CASE),
    "requests.json": json.dumps(_REQUESTS),
    "sessions.csv": "id,charger,start,end,energy (kWh)\n1,CP1,2024-03-14 08:00,2024-03-14 09:00,5\n",
    "prices.csv": "time,EUR/MWh\n2024-03-14 00:00,80\n2024-03-14 01:00,100\n",
    "power.csv": "time,kW\n2024-03-14 00:00,4\n2024-03-14 01:00,6\n",
}


def commands():
    return set(_command_lines(typer.main.get_command(build_app()), "stationd"))


def _command_lines(command, path):
    """An argument goes by its position, since nobody types its name."""
    yield path
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    for position, argument in enumerate(arguments, 1):
        yield from _parameter_lines(argument, f"{path} argument {position}")
    for option in (one for one in command.params if one not in arguments):
        for flag in (*option.opts, *option.secondary_opts):
            yield from _parameter_lines(option, f"{path} {flag}" + ("" if option.is_flag else " VALUE"))
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command_lines(inner, f"{path} {name}")


def _parameter_lines(parameter, name):
    yield input_line(name, parameter.required)
    if parameter.multiple:
        yield f"{name} may be repeated"
    # The flags for reading tables are checked later, and give their choices only as `a|b` in the help.
    in_help = parameter.metavar.split("|") if "|" in (parameter.metavar or "") else ()
    # Older releases of Typer keep the choices in `type`.
    value_type = getattr(parameter, "type_descriptor", None) or parameter.type
    for choice in getattr(value_type, "choices", None) or in_help:
        yield f"{name} = {getattr(choice, 'value', choice)}"


def commands_without_a_run():
    suffix = input_line(" --json", required=False)
    names = {line.removeprefix("stationd ").removesuffix(suffix) for line in commands() if suffix in line}
    return sorted(name for name in names if not any(f"{run} ".startswith(f"{name} ") for run in RUNS))


def json_fields():
    with tempfile.TemporaryDirectory() as folder, refusing_port() as nobody:
        sites = {
            "site.toml": _SITE.format(ocpp_port=nobody, meter_port=nobody),
            "simulated.toml": _SITE.format(ocpp_port=nobody, meter_port=free_port()),
        }
        for name, text in (_FILES | sites).items():
            Path(folder, name).write_text(text)
        runner = [sys.executable, "-c", f"import sys; sys.path[0] = {str(ROOT)!r}\n{_RUNNER}"]
        done = subprocess.run([*runner, folder, *RUNS.values()], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    lines = set()
    for heading, printed in zip(RUNS, done.stdout.split("\0")[:-1], strict=True):
        assert printed, f"`stationd {RUNS[heading]} --json` printed nothing:\n{done.stderr}"
        lines |= under(f"{heading}:", value_lines(json.loads(printed), skip_inside={"skipped_reasons"}))
    return lines
