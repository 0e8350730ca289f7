"""The ways in which meters and chargers can be wrong by some amount. The defaults are those of a good one."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class MeterErrors:
    """Phases are those of the grid, counted from 0."""

    #: Each measurement shows what flowed this long before.
    delay_s: float = 0
    #: It measures this often, and shows the same in between. With 0 it measures whenever it is read.
    refresh_s: float = 0
    #: Each current is off by up to this much, either way.
    noise_a: float = 0
    #: What it reads for 1 A on each phase.
    scale: tuple[float, float, float] = (1, 1, 1)
    #: The phases whose current transformer is fitted backwards.
    reversed_phases: frozenset[int] = frozenset()
    #: It keeps showing what it showed when it froze.
    frozen: bool = False
