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


@dataclass(frozen=True, slots=True)
class ChargerErrors:
    """Currents are on each phase that the car uses. On a DC charger they are those of its grid side."""

    #: It reports `current * report_scale + report_offset_a`, and power to match. Its register stays true.
    report_scale: float = 1
    report_offset_a: float = 0
    #: This share of its readings shows `spike_a`, whatever flows.
    spike_share: float = 0
    spike_a: float = 100
    #: Its readings repeat the values of the moment at which it froze, under new timestamps.
    frozen: bool = False
    #: This share of its readings is an earlier one of the transaction, with its old timestamp.
    replay_share: float = 0
    #: It gives this much more than any limit above 0, and reports that truly.
    draw_offset_a: float = 0
    #: It gives nothing until its limit has been above 0 for this long without a break.
    start_up_s: float = 0
    #: It gives nothing for this long when it changes the number of phases.
    switch_s: float = 0
