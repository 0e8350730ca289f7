"""What really happens at the study's stations, minute by minute, whatever the drivers were promised."""

import math
from dataclasses import dataclass

from coordinator.routing.vehicle import Vehicle
from stationd.studies.routing_city import CHARGER_KW, Driver

TICK_S = 60.0


@dataclass(slots=True)
class Trip:
    driver: Driver
    station: str
    arrival: float
    vehicle: Vehicle
    price_per_kwh: float
    promised_end: float | None = None
    start: float = math.nan
    end: float = math.nan
    delivered_kwh: float = 0.0
    paid: float = 0.0

    @classmethod
    def to(cls, station: str, driver: Driver, price_per_kwh: float) -> "Trip":
        leg = driver.legs[station]
        arrival = math.ceil((driver.asks_at + leg.drive_s) / TICK_S) * TICK_S
        return cls(driver, station, arrival, driver.vehicle.driven(leg.distance_km), price_per_kwh)

    @property
    def soc(self) -> float:
        return self.vehicle.soc + self.delivered_kwh / self.vehicle.capacity_kwh

    @property
    def done(self) -> bool:
        return self.soc >= self.vehicle.target_soc - 1e-9

    def charge(self, offered_kw: float) -> None:
        """One tick: constant power, and then an exponential approach to a full battery."""
        car, soc, hours = self.vehicle, self.soc, TICK_S / 3600
        taper_kwh = (1 - car.taper_soc) * car.capacity_kwh
        knee = 1 - (1 - car.taper_soc) * offered_kw / CHARGER_KW
        constant_h = min(hours, max(0.0, knee - soc) * car.capacity_kwh / offered_kw)
        soc += offered_kw * constant_h / car.capacity_kwh
        soc = 1 - (1 - soc) * math.exp(-CHARGER_KW * (hours - constant_h) / taper_kwh)
        self.delivered_kwh = (min(soc, car.target_soc) - car.soc) * car.capacity_kwh


class Site:
    """One station's bays. Cars share its power equally, and leave what they cannot take to the others."""

    def __init__(self, bays: int, power_kw: float) -> None:
        self.bays = [str(number) for number in range(bays)]
        self.power_kw = power_kw
        self.charging: dict[str, Trip] = {}

    def plug_in(self, bay: str, trip: Trip, now: float) -> None:
        self.charging[bay], trip.start = trip, now

    def unplug(self, bay: str, now: float) -> Trip:
        self.charging[bay].end = now
        return self.charging.pop(bay)

    def offered_kw(self) -> float:
        left_kw, cars = self.power_kw, len(self.charging)
        if cars * CHARGER_KW <= left_kw:
            return CHARGER_KW
        tapers = ((1 - trip.soc) / (1 - trip.vehicle.taper_soc) for trip in self.charging.values())
        for wanted_kw in sorted(CHARGER_KW * min(1.0, taper) for taper in tapers):
            if wanted_kw * cars > left_kw:
                return left_kw / cars
            left_kw, cars = left_kw - wanted_kw, cars - 1
        return CHARGER_KW

    def tick(self) -> None:
        offered_kw = self.offered_kw()
        for trip in self.charging.values():
            trip.charge(offered_kw)
