"""The current that a charger offers to a car."""

from typing import NamedTuple

#: IEC 61851 cannot signal less than this to an AC car.
LEAST_OFFER_A = 6.0
#: An offer may fall short of a minimum by this much, because limits are rounded to whole watts.
ROUNDING_A = 0.01


class Offer(NamedTuple):
    """Current on each of the charger's first `phases` phases, on its grid side. Negative discharges."""

    current_a: float
    phases: int


NOTHING = Offer(0.0, 0)
