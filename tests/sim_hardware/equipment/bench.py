"""One charger with one car, in virtual time."""

from sim_hardware.equipment.profiles import Period, Profile, Purpose
from sim_hardware.site.faults import Quirk
from sim_hardware.site.plant import ChargerSpec, Plant
from sim_hardware.site.settings import Simulation
from sim_hardware.world.core import World
from tests.sim_hardware.rig import EMPTY, NOON, big_car


class Bench:
    """The car is plugged in at noon, under a default of 16 A. Unless told otherwise it follows at once."""

    def __init__(self, *quirks, car=None, spec=None, **errors):
        self.world = World(Plant(chargers=(ChargerSpec("A", **spec or {}),)), Simulation(**EMPTY), NOON)
        self.charger, self.connector = self.world.chargers["A"], self.world.connectors[0]
        for quirk in quirks:
            self.charger.set_quirk(Quirk(quirk))
        self.charger.set_errors(**errors)
        self.limit(16)
        self.car = big_car(**{"reaction_s": 0} | (car or {}))
        self.connector.plug(self.car)

    def limit(self, value, phases=None, unit="A"):
        return self.charger.set_profile(Profile(1, 0, Purpose.DEFAULT, (Period(0, value, phases),), unit))

    def after(self, seconds):
        """Jump ahead, and return the current on the charger's first phase."""
        self.world.advance(self.world.now + seconds)
        return round(self.connector.currents_a[0], 3)

    def reports(self, count):
        """Pairs of what it says and what is true, 10 s apart."""
        pairs = []
        for _ in range(count):
            self.after(10)
            pairs.append((self.connector.report(), self.connector.true_report()))
        return pairs
