"""`stationd simulate`."""

import asyncio
import logging
import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drivers.errors import InputError
from stationd.output.terminal import JsonFlag, SiteArgument, print_json, print_table

if TYPE_CHECKING:
    from stationd.station.hardware import Hardware

log = logging.getLogger(__name__)


def command(
    site: SiteArgument,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    beyond_loopback: Annotated[
        bool,
        typer.Option("--beyond-loopback", help="Use the file's addresses even where they are not loopback."),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Play a site's chargers, cars and Modbus devices, for a daemon elsewhere.

    SIGHUP reads the quirks and faults in the file again.
    """
    from drivers.clock import Clock
    from drivers.process import run_until_signal, set_up_logging
    from stationd.station.hardware import Hardware
    from stationd.station.sitefile import read_site

    hardware = Hardware(read_site(site), Clock(), everything=True)
    set_up_logging()
    run_until_signal(_simulate(hardware, site, seconds, beyond_loopback))
    counters = hardware.counters()
    if as_json:
        print_json(counters)
    else:
        print_table("As the simulator saw it", ("Counter", "Value"), counters.items())


async def _simulate(hardware: "Hardware", path: Path, seconds: float | None, beyond_loopback: bool) -> None:
    from stationd.station.hardware import modbus_devices

    try:
        site = await hardware.start(standalone=True, beyond_loopback=beyond_loopback)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, hardware, path)
    for name, device in modbus_devices(site).items():
        log.info("Simulated %s: SunSpec on %s, unit %d", name, device.address, device.unit)
    log.info("Simulated chargers: %d, dialling %s", len(site.chargers), site.ocpp.listen)
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await hardware.run()


def _reload(hardware: "Hardware", path: Path) -> None:
    from stationd.station.sitefile import read_site

    try:
        hardware.apply_faults(read_site(path).simulation)
    except (InputError, ValueError) as error:
        log.warning("Quirks and faults stay as they were: %s", error)
    else:
        log.info("Quirks and faults are now as in %s", path)
