"""How a car responds to offers: late, not below its minimum, and not while it sleeps."""

import math
from enum import Enum, auto

from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.delay import Delay
from sim_hardware.equipment.offers import NOTHING, ROUNDING_A, Offer


class Sleep(Enum):
    AWAKE = auto()
    ASLEEP = auto()
    #: It has seen an offer go to 0 A while it slept, and wakes at the next one.
    STIRRED = auto()


class OnBoard:
    """The car's side of one transaction. A car on DC has neither a minimum nor an offset."""

    def __init__(self, car: Car, is_dc: bool, now: float) -> None:
        self.car, self._is_dc = car, is_dc
        self._signal = Delay(NOTHING)
        self._seen = NOTHING
        self._sleep = Sleep.AWAKE
        #: Since when it has had no offer that it can use; infinite while it has one.
        self._waiting_since = now
        #: When it begins to draw on the present offer; infinite while it has none.
        self._begins = math.inf

    @property
    def offered(self) -> Offer:
        """The latest offer, which the car may not have followed yet."""
        return self._signal.ordered

    @property
    def least_offer_a(self) -> float:
        return 0.0 if self._is_dc else self.car.least_offer_a

    def cut_off(self) -> None:
        """The supply is gone, so the current stops without the car's reaction time."""
        self._signal = Delay(NOTHING)

    def follow(self, offer: Offer, now: float) -> tuple[Offer, float]:
        """How much of the offer the car would use if its battery had room, and until when that holds."""
        car = self.car
        self._signal.order(offer, now + car.reaction_s)
        seen = self._signal.at(now)
        self._sleep_or_wake(seen, now)
        if seen == NOTHING or 0 < seen.current_a < self.least_offer_a - ROUNDING_A:
            self._waiting_since, self._begins = min(self._waiting_since, now), math.inf
            return NOTHING, self._signal.due
        self._waiting_since = math.inf
        if self._sleep is not Sleep.AWAKE:
            return NOTHING, self._signal.due
        # The reaction time has passed already, and counts towards the time to start.
        self._begins = min(self._begins, now + max(car.start_s - car.reaction_s, 0))
        if now < self._begins:
            return NOTHING, min(self._begins, self._signal.due)
        if seen.current_a > 0 and not self._is_dc:
            seen = Offer(seen.current_a - car.offset_a, seen.phases)
        return seen, self._signal.due

    def _sleep_or_wake(self, seen: Offer, now: float) -> None:
        """Falling asleep changes no current, so it is enough to notice it when the offer next changes."""
        if self._sleep is Sleep.AWAKE and now - self._waiting_since >= self.car.sleeps_after_s:
            self._sleep = Sleep.ASLEEP
        if self._sleep is Sleep.ASLEEP and seen == NOTHING != self._seen:
            self._sleep = Sleep.STIRRED
        elif self._sleep is Sleep.STIRRED and seen != NOTHING:
            self._sleep, self._waiting_since = Sleep.AWAKE, now
        self._seen = seen
