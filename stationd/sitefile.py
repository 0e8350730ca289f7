"""A whole site file: the controller's sections, and the simulator's."""

from pathlib import Path

from controller.site import Site
from drivers.files.config import read_toml
from sim_hardware.settings import Simulation


class SiteFile(Site):
    simulation: Simulation = Simulation()


def read_site(path: Path) -> SiteFile:
    return read_toml(path, SiteFile)
