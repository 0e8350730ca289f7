"""A whole site file: the controller's sections, and the simulator's."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from controller.site.file import Site
from controller.site.wiring import Wiring
from drivers.errors import InputError
from drivers.files.config import read_toml
from sim_hardware.site.settings import Simulation, phase_numbers


class SiteFile(Site):
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _simulated_chargers_exist(self) -> Self:
        for name in self.simulation.chargers.keys() - {charger.id for charger in self.chargers}:
            raise ValueError(f"simulation.chargers: there is no charger {name!r}")
        return self

    @model_validator(mode="after")
    def _simulated_meters_exist(self) -> Self:
        for name in self.simulation.meters.keys() - self.meter_names:
            raise ValueError(f"simulation.meters: there is no meter {name!r}")
        return self

    @model_validator(mode="after")
    def _simulated_wiring_fits(self) -> Self:
        for charger in self.chargers:
            own = self.simulation.chargers.get(charger.id)
            if own is None or own.wiring is None:
                continue
            key = f"simulation.chargers.{charger.id}.wiring"
            if len(set(own.wiring)) != len(own.wiring) or len(own.wiring) < charger.phases:
                raise ValueError(f"{key}: must name {charger.phases} different phases")
            if max(phase_numbers(own.wiring)[: charger.phases]) >= self.site.phases:
                raise ValueError(f"{key}: the site has only L1")
        return self

    @property
    def meter_names(self) -> set[str]:
        """As `[simulation.meters]` names them."""
        circuits = {f"circuit:{circuit.id}" for circuit in self.circuits if circuit.meter}
        return circuits | {"meter"} if self.meter else circuits


def read_site(path: Path) -> SiteFile:
    """Also refuses fail-safe currents that do not fit."""
    site = read_toml(path, SiteFile)
    try:
        Wiring(site).failsafe_currents_a()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return site
