"""`stationd demo`."""

import asyncio
import logging
import math
import time
from typing import Annotated

import typer

from stationd.output.terminal import JsonFlag, print_json, print_table


def command(
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this many real seconds.")] = None,
    speed: Annotated[float, typer.Option(min=1, max=60, help="How much faster than real time.")] = 15,
    as_json: JsonFlag = False,
) -> None:
    """Run a coordinator, a broker and four stations on simulated hardware."""
    from drivers.process import run_until_signal, set_up_logging

    set_up_logging(logging.ERROR)
    counters: dict[str, float] = {}
    run_until_signal(_show(math.inf if seconds is None else seconds, speed, as_json, counters))
    if as_json:
        print_json(counters)
    else:
        print_table("As the simulators and the coordinator saw it", ("Counter", "Value"), counters.items())


async def _show(seconds: float, speed: float, quiet: bool, counters: dict[str, float]) -> None:
    """Fills `counters`, also when it is interrupted."""
    from rich.console import Console
    from rich.live import Live

    from stationd.demo.run import open_demo
    from stationd.demo.view import render

    console = Console(stderr=quiet)
    async with open_demo(speed) as demo:
        console.print(f"Open {demo.url}\n", soft_wrap=True, markup=False)
        end, printed = time.monotonic() + seconds, -math.inf
        with Live(console=console, auto_refresh=False) as live:
            try:
                while (now := time.monotonic()) < end:
                    if console.is_terminal and not quiet:
                        live.update(render(demo), refresh=True)
                    elif not quiet and now - printed >= 10:
                        printed = now
                        console.print(render(demo), "")
                    await asyncio.sleep(min(0.5, end - now))
            finally:
                counters.update(demo.counters())
