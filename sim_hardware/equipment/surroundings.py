"""What every piece of equipment needs from the world that it stands in, and what the world needs from it."""

from typing import Protocol

from sim_hardware.site.plant import Plant


class Part(Protocol):
    """Something whose state is constant until the time `due`."""

    due: float

    def refresh(self, now: float) -> None:
        """Take the state of `now`, and move `due` past it."""


class Surroundings(Protocol):
    plant: Plant
    seed: int
    now: float

    def local_hour(self, time: float) -> float: ...

    def balanced_a(self, power_kw: float) -> list[float]:
        """The current on each grid phase when they share this power equally."""

    def sample(self, time: float) -> tuple[float, float]:
        """The start and end of the time for which load and sunshine are held."""

    def settle(self, *changed: Part) -> None:
        """Bring the changed parts up to date, and then the currents in the wiring."""
