"""The site file's keys that concern planning."""

from drivers.settings import Fraction, Positive, Settings


class PlannerSettings(Settings):
    """`[planner]`."""

    interval_s: Positive = 300
    deadline_s: Positive = 20
    fairness: Fraction = 0
