"""The inputs of one coordination run. Arrays have one value per slot, or a row of them per station."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coordinator.feeder.flow import Flow, power_flow
from coordinator.feeder.network import Feeder, Index
from drivers.series import Array


@dataclass(frozen=True)
class Station:
    id: str
    bus: int
    import_limit_kw: float
    export_limit_kw: float
    #: What it may draw and feed in if it is never heard from. None: its whole connection.
    held_import_kw: float | Array | None = None
    held_export_kw: float | Array | None = None


@dataclass(frozen=True, eq=False)
class Market:
    feeder: Feeder
    edges: Array  # of the slots, in UTC seconds
    load_scale: Array
    buy_per_kwh: Array
    sell_per_kwh: Array
    loss_per_kwh: Array
    stations: tuple[Station, ...]

    @property
    def hours(self) -> Array:
        return np.diff(self.edges) / 3600

    @cached_property
    def rows(self) -> Index:
        return self.feeder.rows(station.bus for station in self.stations)

    @cached_property
    def typical_per_kwh(self) -> float:
        """The scale of this market's prices, so that no setting depends on the currency."""
        prices = np.abs([self.buy_per_kwh, self.sell_per_kwh, self.loss_per_kwh]).mean(axis=1)
        return max(float(prices.max()), 0.01)

    @cached_property
    def limits_kw(self) -> tuple[Array, Array]:
        """The most that each station's connection can import and export."""
        return (
            self._table(station.import_limit_kw for station in self.stations),
            self._table(station.export_limit_kw for station in self.stations),
        )

    @cached_property
    def held_kw(self) -> tuple[Array, Array]:
        imports = (s.import_limit_kw if s.held_import_kw is None else s.held_import_kw for s in self.stations)
        exports = (s.export_limit_kw if s.held_export_kw is None else s.held_export_kw for s in self.stations)
        return self._table(imports), self._table(exports)

    def _table(self, values: Iterable[float | Array]) -> Array:
        table = np.empty((len(self.stations), len(self.load_scale)))
        for row, value in zip(table, values, strict=True):
            row[:] = value
        return table

    def flow(self, import_kw: Array) -> Flow:
        return power_flow(self.feeder, self.load_scale, self.feeder.at_buses(self.rows, import_kw))

    def costs(self, flow: Flow) -> tuple[float, float]:
        """What the energy at the feeder head costs, and what the line losses are charged on top."""
        price = np.where(flow.head_kw >= 0, self.buy_per_kwh, self.sell_per_kwh)
        energy, losses = price * flow.head_kw, self.loss_per_kwh * flow.loss_kw
        return float(self.hours @ energy), float(self.hours @ losses)
