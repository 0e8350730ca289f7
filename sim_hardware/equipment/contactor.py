"""The pauses in which a charger holds an offer back: while it starts up, and while it changes phases."""

import math

from sim_hardware.equipment.offers import NOTHING, Offer
from sim_hardware.site.errors import ChargerErrors


class Contactor:
    """Lasts for one transaction."""

    def __init__(self) -> None:
        self._phases: int | None = None
        self._started_up = self._switched = -math.inf
        self._offering = False

    def passes(self, offer: Offer, errors: ChargerErrors, now: float) -> tuple[Offer, float]:
        """What reaches the car of the offer that the profiles allow, and until when that holds."""
        if offer == NOTHING:
            self._offering = False
            return NOTHING, math.inf
        if not self._offering:
            self._started_up = now + errors.start_up_s
        if self._phases not in (None, offer.phases):
            self._switched = now + errors.switch_s
        self._offering, self._phases = True, offer.phases
        closes = max(self._started_up, self._switched)
        return (NOTHING, closes) if now < closes else (offer, math.inf)
