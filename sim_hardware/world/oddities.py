"""Gives some of the arriving cars the odd habits of `[simulation.cars]`."""

import random

from sim_hardware.equipment.cars import Car
from sim_hardware.site.settings import SimulatedCars

#: The keys whose ranges are drawn straight into the car's field of the same name.
HABITS = ("offset_a", "min_current_a", "start_s", "reaction_s", "sleeps_after_s", "preheat_s", "preheat_kw")


def make_odd(car: Car, settings: SimulatedCars, draw: random.Random) -> None:
    """With the chance `odd_share`, give the car a value from each range that the settings have."""
    if draw.random() >= settings.odd_share:
        return
    for habit in HABITS:
        if span := getattr(settings, habit):
            setattr(car, habit, draw.uniform(*span))
    if settings.preheat_before_s:
        car.preheat_at = car.departure - draw.uniform(*settings.preheat_before_s)
