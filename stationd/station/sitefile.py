"""A whole site file: the controller's sections, and the simulator's."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from controller.site.file import Site
from controller.site.wiring import Wiring
from drivers.errors import InputError
from drivers.files.config import read_toml
from sim_hardware.site.settings import Simulation


class SiteFile(Site):
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _simulated_chargers_exist(self) -> Self:
        for name in self.simulation.chargers.keys() - {charger.id for charger in self.chargers}:
            raise ValueError(f"simulation.chargers: there is no charger {name!r}")
        return self


def read_site(path: Path) -> SiteFile:
    """Also refuses fail-safe currents that do not fit."""
    site = read_toml(path, SiteFile)
    try:
        Wiring(site).failsafe_currents_a()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return site
