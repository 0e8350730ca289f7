"""The drivers around a simulated site: they answer its invitations, and come if the station accepts them."""

from collections.abc import Callable

import numpy as np

from drivers.mqtt.tasks import Invitation
from sim_hardware.equipment.cars import Car
from sim_hardware.owners.response import Owners
from sim_hardware.world.core import World

_NEARBY, _REACH_KM = 12, 4.0
_CAR_KW, _LINGER_S = 100.0, 60.0
#: Takes (invitation id, minutes to arrive, floor, tag). Returns when to come and go, or None if refused.
Accept = Callable[[str, float, float, str], tuple[float, float] | None]


class Neighbourhood:
    def __init__(self, seed: int, accept: Accept) -> None:
        self._accept = accept
        self._random = np.random.default_rng(abs(seed))

    def dismiss(self, world: World, tag: str) -> None:
        """Unplug the car with this tag, because its task has ended."""
        for connector in world.connectors:
            if connector.car and connector.car.tag == tag:
                connector.unplug()

    def hear(self, world: World, invitation: Invitation) -> None:
        random, discharge = self._random, invitation.kind == "peak_shaving"
        usual, subsidy = invitation.charging_price_per_kwh, invitation.subsidy_per_kwh
        distance_km = _REACH_KM * np.sqrt(random.random(random.poisson(_NEARBY)))
        owners = Owners.draw(random, distance_km, usual or max(subsidy, 0.01))
        willing = owners.accept(discharge, subsidy if discharge else usual - subsidy, invitation.energy_kwh)
        announced = world.arrivals.announced
        for tag in [tag for tag, (_, car) in announced.items() if car.departure < world.now]:
            del announced[tag]
        for index in np.flatnonzero(willing).tolist():
            tag, capacity_kwh = f"SIMR{random.integers(2**40):010X}", float(owners.capacity_kwh[index])
            travel_min, floor = float(owners.travel_min[index]), float(owners.safe_kwh[index]) / capacity_kwh
            if stay := self._accept(invitation.id, travel_min, floor, tag):
                car = Car(
                    departure=stay[1] + _LINGER_S,
                    tag=tag,
                    capacity_kwh=capacity_kwh,
                    soc=float(owners.arriving_kwh[index]) / capacity_kwh,
                    max_kw=_CAR_KW,
                    discharge_kw=_CAR_KW if discharge else 0.0,
                    floor_soc=floor,
                    states_needs=discharge,
                )
                announced[tag] = stay[0], car
