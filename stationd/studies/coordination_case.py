"""The case format of the coordination study, and seeded cases of our own making."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from controller.planning import envelope
from controller.planning.problem import Problem, Storage, Vehicle
from coordinator.feeder import build_feeder
from coordinator.feeder.ieee33 import ieee33_network
from coordinator.negotiation.admm import Market, Station
from drivers.files.config import read_json
from drivers.files.feeder_format import Bus, Network, Whole
from drivers.series import Array
from drivers.settings import Fraction, Name, Positive, Settings

MAX_SLOTS = 672
Amount = Annotated[float, Field(ge=0, le=1e6, strict=True)]
Prices = tuple[Annotated[float, Field(ge=-1e6, le=1e6, strict=True)], ...]


class _Store(Settings):
    capacity_kwh: Amount
    soc_start: Fraction
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0

    @model_validator(mode="after")
    def _bounds_in_order(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError("soc_min should not be above soc_max")
        return self


class CaseVehicle(_Store):
    arrive_slot: Whole
    depart_slot: Whole
    soc_required: Fraction
    max_kw: Amount
    discharge_kw: Amount = 0.0

    @model_validator(mode="after")
    def _arrives_first(self) -> Self:
        if self.depart_slot < self.arrive_slot:
            raise ValueError("depart_slot should not be before arrive_slot")
        return self

    def vehicle(self, name: str) -> Vehicle:
        need, room, floor = (
            (soc - self.soc_start) * self.capacity_kwh
            for soc in (self.soc_required, self.soc_max, self.soc_min)
        )
        return Vehicle(
            name, self.arrive_slot, self.depart_slot, self.max_kw, need, room, self.discharge_kw, -floor
        )


class CaseBattery(_Store):
    power_kw: Amount
    efficiency: Annotated[float, Field(ge=0.1, le=1, strict=True)]
    wear_per_kwh: Amount = 0.0


class CaseStation(Settings):
    id: Name
    bus: Bus
    import_limit_kw: Amount
    export_limit_kw: Amount = 0.0
    chargers: Whole | None = None
    pv_kw: tuple[Amount, ...] | None = None
    battery: CaseBattery | None = None
    vehicles: tuple[CaseVehicle, ...] = Field((), max_length=5000)


class Case(Settings):
    slot_minutes: Annotated[Positive, Field(ge=1, le=1440)]
    feeder: Network
    buy_price: Prices = Field(min_length=1, max_length=MAX_SLOTS)
    sell_price: Prices
    loss_price: Prices
    stations: tuple[CaseStation, ...] = Field(min_length=1, max_length=2000)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        slots = len(self.buy_price)
        series = {"sell_price": self.sell_price, "loss_price": self.loss_price}
        buses = {bus for line in self.feeder.lines for bus in (line.from_bus, line.to_bus)}
        if self.feeder.load_shape is not None:
            series["feeder.load_shape"] = self.feeder.load_shape
        ids: set[str] = set()
        for index, station in enumerate(self.stations):
            place = f"stations[{index}]"
            if station.id in ids:
                raise ValueError(f"{place}.id: {station.id!r} is used twice")
            ids.add(station.id)
            if station.bus not in buses:
                raise ValueError(f"{place}.bus (id {station.id!r}): the feeder has no bus {station.bus}")
            if station.pv_kw is not None:
                series[f"{place}.pv_kw"] = station.pv_kw
            for number, car in enumerate(station.vehicles):
                if car.depart_slot > slots:
                    raise ValueError(f"{place}.vehicles[{number}].depart_slot: there are only {slots} slots")
        for key, values in series.items():
            if len(values) != slots:
                raise ValueError(f"{key}: has {len(values)} values, but buy_price has {slots}")
        return self

    def market(self) -> Market:
        slots = len(self.buy_price)
        return Market(
            build_feeder(self.feeder),
            edges=np.arange(slots + 1) * self.slot_minutes * 60.0,
            load_scale=np.array(self.feeder.load_shape or np.ones(slots)),
            buy_per_kwh=np.array(self.buy_price),
            sell_per_kwh=np.array(self.sell_price),
            loss_per_kwh=np.array(self.loss_price),
            stations=tuple(Station(s.id, s.bus, s.import_limit_kw, s.export_limit_kw) for s in self.stations),
        )

    def problem(self, station: CaseStation) -> Problem:
        slots, battery = len(self.buy_price), station.battery
        return Problem(
            hours=np.full(slots, self.slot_minutes / 60),
            vehicles=tuple(car.vehicle(str(index)) for index, car in enumerate(station.vehicles)),
            buy_per_kwh=np.array(self.buy_price),
            sell_per_kwh=np.array(self.sell_price),
            import_limit_kw=np.full(slots, station.import_limit_kw),
            export_limit_kw=np.full(slots, station.export_limit_kw),
            load_kw=np.zeros(slots),
            pv_kw=np.array(station.pv_kw or np.zeros(slots)),
            battery=Storage(**battery.model_dump(), soc_end=battery.soc_start) if battery else None,
            chargers=station.chargers,
        )

    def envelope(self, station: CaseStation, weight: float) -> envelope.Envelope:
        """The envelope of the cars alone. It ignores the connection, since battery and PV add to that."""
        endless = np.full(len(self.buy_price), np.inf)
        cars = replace(self.problem(station), import_limit_kw=endless, export_limit_kw=endless)
        return envelope.envelope(cars, weight)

    def moved_to(self, buses: list[int]) -> Self:
        moved = (s.model_copy(update={"bus": bus}) for s, bus in zip(self.stations, buses, strict=True))
        return self.model_copy(update={"stations": tuple(moved)})


def read_case(path: Path) -> Case:
    case = read_json(path, Case)
    build_feeder(case.feeder, f"{path}: feeder")
    return case


def bump(hour: Array, peak_h: float, width_h: float) -> Array:
    return np.exp(-(((hour - peak_h) / width_h) ** 2))


#: The paper's stations: the bus, the battery's kWh, and (cars, from, until) for each period of the day.
_PAPER_STATIONS = (
    (7, 100, ((30, 6, 22),)),
    (22, 150, ((20, 6, 22),)),
    (25, 200, ((15, 4, 14), (15, 14, 23))),
    (33, 200, ((10, 2, 8), (10, 8, 14), (10, 14, 20), (10, 20, 23))),
)


def built_in_case(seed: int) -> Case:
    """The paper's stations on the 33-bus feeder. Prices, load, PV and stays are made up."""
    random, hour = np.random.default_rng(seed), np.linspace(0.5, 23.5, 24, dtype=np.float64)
    buy = 0.07 + 0.09 * bump(hour, 8, 2) + 0.25 * bump(hour, 19, 2.2) - 0.04 * bump(hour, 13, 2.5)
    load = 0.36 + 0.12 * bump(hour, 9, 3) + 0.28 * bump(hour, 19, 3)
    sun = np.maximum(np.sin(np.pi * (hour - 6) / 13), 0)
    bounds = {"soc_min": 0.1, "soc_max": 0.9}

    def car(start: int, end: int) -> dict[str, Any]:
        arrive = int(random.integers(start, end - 2))
        stay = {"arrive_slot": arrive, "depart_slot": min(arrive + int(random.integers(3, 10)), end)}
        return stay | bounds | {"capacity_kwh": 40, "soc_start": 0.2, "soc_required": 0.5, "max_kw": 6.6}

    stations = [
        {
            "id": f"CS{number}",
            "bus": bus,
            "import_limit_kw": 300,
            "export_limit_kw": 300,
            "chargers": 20,
            "pv_kw": (random.uniform(30, 90) * sun).tolist(),
            "battery": bounds
            | {"capacity_kwh": kwh, "power_kw": 0.3 * kwh, "soc_start": 0.5}
            | {"efficiency": 0.95, "wear_per_kwh": 0.1},
            "vehicles": [car(start, end) for count, start, end in periods for _ in range(count)],
        }
        for number, (bus, kwh, periods) in enumerate(_PAPER_STATIONS, 1)
    ]
    return Case.model_validate(
        {
            "slot_minutes": 60,
            "feeder": ieee33_network().model_copy(update={"load_shape": tuple(load.tolist())}),
            "buy_price": buy.tolist(),
            "sell_price": [0.01] * 24,
            "loss_price": buy.tolist(),
            "stations": stations,
        }
    )
