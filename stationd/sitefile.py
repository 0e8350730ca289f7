"""A whole site file: the controller's sections, and the simulator's."""

from pathlib import Path

from controller.site import Site
from controller.wiring import Wiring
from drivers.errors import InputError
from drivers.files.config import read_toml
from sim_hardware.settings import Simulation


class SiteFile(Site):
    simulation: Simulation = Simulation()


def read_site(path: Path) -> SiteFile:
    """Also refuses fail-safe currents that do not fit."""
    site = read_toml(path, SiteFile)
    try:
        Wiring(site).failsafe_currents_a()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return site
