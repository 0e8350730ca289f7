"""The site's powers at one moment, as the readings show them. Limits rest on worst cases instead."""

from collections.abc import Iterable

from controller.chargers.connector import Connector
from controller.guard.plant import Plant
from controller.guard.snapshot import Consumer
from controller.ledger.quarter_meter import Flows


def car_kw(connector: Connector, consumer: Consumer, now: float) -> float:
    """What a connector draws: its reading, unless its limit has changed since."""
    if is_measured(connector, consumer, now):
        return connector.metering.sample.power_kw
    return consumer.draw.likely_a * connector.kw_per_a


def is_measured(connector: Connector, consumer: Consumer, now: float) -> bool:
    """False while the connector's power is assumed from its limit."""
    metering = connector.metering
    return consumer.draw.likely_a == metering.low_a and metering.fresh(now)


class Balance:
    def __init__(self, plant: Plant, metered: bool) -> None:
        self._plant, self._metered = plant, metered
        #: The building's load less PV, as the meter last showed it.
        self.other_kw = 0.0

    def flows(self, cars: Iterable[tuple[Connector, Consumer]], before: Flows, now: float) -> Flows:
        cars_kw = least_kw = most_kw = 0.0
        for connector, consumer in cars:
            low_kw = high_kw = car_kw(connector, consumer, now)
            cars_kw += low_kw
            if now - connector.allowance.changed < connector.timing.react_s:
                # While a car follows a change, its reading and the meter's are out of step.
                low_kw, high_kw = (
                    consumer.draw.low_a * connector.kw_per_a,
                    consumer.draw.high_a * connector.kw_per_a,
                )
            elif connector.charger.settings.kind == "dc":  # it reports its output, not what it draws
                low_kw = high_kw = consumer.draw.likely_a * connector.kw_per_a
            least_kw, most_kw = least_kw + low_kw, most_kw + high_kw
        reading = self._plant.battery_reading(now)
        battery_kw, pv_kw = reading.power_kw if reading else 0.0, self._plant.pv_kw(now) or 0.0
        if meter := self._plant.meter():
            rest_kw = meter.power_kw - battery_kw
            self.other_kw = min(max(self.other_kw, rest_kw - most_kw), rest_kw - least_kw)
            return Flows(meter.power_kw, cars_kw, max(0.0, self.other_kw + pv_kw), pv_kw, battery_kw)
        import_kw = before.load_kw + cars_kw + battery_kw - pv_kw
        return Flows(import_kw, cars_kw, before.load_kw, pv_kw, battery_kw, not self._metered)
