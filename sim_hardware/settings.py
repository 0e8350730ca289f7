"""The site file's keys that concern the simulator."""

from drivers.settings import Settings


class Simulation(Settings):
    """`[simulation]`."""

    seed: int = 1
