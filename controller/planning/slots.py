"""From clock times to slots: the parts of a problem that a plan and a hindsight run have in common."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from controller.planning.history import Stay
from controller.planning.problem import Problem, Storage, Vehicle
from controller.site.file import Battery, Connection, Site
from controller.site.tariff import Tariff, overlay
from drivers.clock import QUARTER_S
from drivers.series import Array, Series


@dataclass(frozen=True)
class Terms:
    """What planning needs of the site file: small, and free of secrets."""

    connection: Connection
    tariff: Tariff
    battery: Battery | None
    fairness: float

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(site.site, site.tariff or Tariff(), site.battery, site.planner.fairness)

    def storage(self, soc: float | None = None) -> Storage | None:
        """The battery in the model's terms, if there is one.

        Without `soc`, it starts half-way between its bounds.
        """
        if self.battery is None:
            return None
        battery = self.battery
        middle = (battery.soc_min + battery.soc_max) / 2
        return Storage(
            battery.capacity_kwh,
            battery.power_kw,
            battery.efficiency,
            battery.soc_min,
            battery.soc_max,
            soc_start=middle if soc is None else soc,
            soc_end=middle,
            wear_per_kwh=battery.wear_per_kwh,
        )

    def empty_site(self, edges: Array, series: Mapping[str, Series]) -> Problem:
        """The site without cars or battery, with the prices, load and PV of `series`."""
        zone, zeros = self.connection.zone, np.zeros(len(edges) - 1)
        export_kw = self.connection.export_limit_kw
        return Problem(
            hours=np.diff(edges) / 3600,
            vehicles=(),
            buy_per_kwh=self.tariff.buy(edges, zone, series),
            sell_per_kwh=self.tariff.sell(edges, zone, series),
            import_limit_kw=zeros + self.connection.limit_kw,
            export_limit_kw=zeros + (math.inf if export_kw is None else export_kw),
            load_kw=overlay(zeros, series.get("load"), edges),
            pv_kw=np.maximum(overlay(zeros, series.get("pv"), edges), 0),
            pv_per_kwh=-1e-5,  # so that PV is not curtailed where that gains nothing
        )

    def value_per_kwh(self, problem: Problem) -> float:
        """What a kWh that a driver misses costs the plan.

        Unless the tariff states it, it is high enough to outweigh a new peak that serves just one
        quarter-hour.
        """
        any_cost = problem.penalty_per_kwh + self.tariff.demand_charge_per_kw * 3600 / QUARTER_S
        return self.tariff.energy_value_per_kwh or any_cost


class Span(NamedTuple):
    """The slots of a stay, and how much of the first and the last it covers."""

    first: int
    end: int
    first_share: float
    last_share: float


def span(edges: Sequence[float], arrival: float, departure: float) -> Span:
    arrival, departure = max(arrival, edges[0]), min(departure, edges[-1])
    if departure <= arrival:
        return Span(0, 0, 1.0, 1.0)
    first, end = bisect_right(edges, arrival) - 1, bisect_left(edges, departure)
    first_share = (min(edges[first + 1], departure) - arrival) / (edges[first + 1] - edges[first])
    last_share = 1.0 if end == first + 1 else (departure - edges[end - 1]) / (edges[end] - edges[end - 1])
    return Span(first, end, first_share, last_share)


def vehicle_of(
    name: str, stay: Stay, edges: Sequence[float], value_per_kwh: float, delay_per_kwh_h: float = 0.0
) -> Vehicle:
    """A stay as a vehicle. If it outlasts the horizon, its need is cut in proportion."""
    slots = span(edges, stay.arrival, stay.departure)
    kwh = stay.energy_kwh * min(1.0, max(0.0, edges[-1] - stay.arrival) / (stay.departure - stay.arrival))
    return Vehicle(
        name,
        slots.first,
        slots.end,
        stay.max_kw,
        need_kwh=kwh,
        room_kwh=kwh,
        value_per_kwh=value_per_kwh,
        delay_per_kwh_h=delay_per_kwh_h,
        first_share=slots.first_share,
        last_share=slots.last_share,
    )
