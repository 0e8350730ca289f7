"""The `stationd` command."""

import importlib
import os
import sys

import typer

from drivers.errors import InputError

#: Each name is a module of `stationd.commands` with a function `command`.
COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "simulate",
    "coordinator",
    "settlement",
    "replay",
    "inspect",
    "flexibility",
)
STUDIES = ("coordination", "fairness", "routing", "admission", "demand-response")


def _group(help_text: str, names: tuple[str, ...], prefix: str = "") -> typer.Typer:
    group = typer.Typer(
        help=help_text, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    for name in names:
        module = importlib.import_module(f"stationd.commands.{prefix}{name.replace('-', '_')}")
        group.command(name)(module.command)
    return group


def build_app() -> typer.Typer:
    app = _group("Load management, planning and feeder coordination for EV charging sites.", COMMANDS)
    app.add_typer(_group("Run a method on a case, and compare it.", STUDIES, "study_"), name="study")
    return app


def main() -> None:
    # The matrices are small: a BLAS thread pool only costs memory and fights the guard for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        build_app()(prog_name="stationd")
    except InputError as error:
        print(f"stationd: {error}", file=sys.stderr)
        sys.exit(2)
