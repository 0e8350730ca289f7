"""The negotiation between a feeder and its stations, without I/O. The feeder sees only import schedules.

    negotiation = Negotiation.start(market, previous_outcome)
    while not negotiation.converged:
        negotiation = negotiation.step(answers_to(negotiation.signals()))
    outcome = negotiation.finish()

A negotiation is an immutable value that pickles, so `step` and `finish` can be a worker's jobs.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from coordinator.feeder.bands import default_bands, share_bands
from coordinator.feeder.clearing import Clearing
from coordinator.feeder.flow import TOLERANCE_PU
from coordinator.feeder.market import Market, Station
from coordinator.outcome import Allocation, Outcome, Residuals
from drivers.series import Array, Series

__all__ = ["Allocation", "Market", "Negotiation", "Outcome", "Signal", "Station", "default_bands"]

_PATIENCE = 3  # rounds of silence, after which the others settle around a station's last schedule


class Signal(NamedTuple):
    """Per hour of each slot, a station pays `price * import + rho / 2 * (import - target)^2`."""

    price_per_kwh: Array
    target_kw: Array
    rho: Array


@dataclass(frozen=True, eq=False)
class Negotiation:
    """Arrays have a row per station and a column per slot."""

    market: Market
    price_per_kwh: Array
    target_kw: Array
    rho: Array
    import_kw: Array  # the latest schedules
    value_per_kwh: Array  # the prices at which they are the stations' own best choice
    silence: Array  # rounds since each station answered; infinite if it never has
    residuals: tuple[Residuals, ...] = ()
    converged: bool = False

    @classmethod
    def start(cls, market: Market, previous: Outcome | None = None) -> Self:
        """Begin at the previous outcome for the stations and the time that it covers, else at grid prices."""
        held_kw = market.held_kw[0]
        target_kw = np.zeros_like(held_kw)
        price = Clearing(market, target_kw).price_per_kwh
        rho = np.full_like(price, 1e-3 * market.typical_per_kwh)
        for row, station in enumerate(market.stations):
            if previous and (last := previous.stations.get(station.id)) and last.heard:
                for table, old in ((price, last.price_per_kwh), (target_kw, last.import_kw), (rho, last.rho)):
                    carried = Series(previous.edges, old).means(market.edges)
                    table[row] = np.where(np.isnan(carried), table[row], carried)
        return cls(market, price, target_kw, rho, held_kw, price, np.full(len(price), np.inf))

    @property
    def rounds(self) -> int:
        return len(self.residuals)

    def signals(self) -> dict[str, Signal]:
        return {
            station.id: Signal(self.price_per_kwh[row], self.target_kw[row], self.rho[row])
            for row, station in enumerate(self.market.stations)
        }

    def step(self, schedules: Mapping[str, Array]) -> Self:
        """Take the answers to `signals()`. One that is missing, not finite or of the wrong length is silence."""
        market = self.market
        import_kw, value, silence = self.import_kw.copy(), self.value_per_kwh.copy(), self.silence + 1
        for row, station in enumerate(market.stations):
            answer = np.asarray(schedules.get(station.id, ()), dtype=float)
            if answer.shape == market.load_scale.shape and np.isfinite(answer).all():
                import_kw[row] = np.clip(answer, -station.export_limit_kw, station.import_limit_kw)
                value[row] = self.price_per_kwh[row] + self.rho[row] * (import_kw[row] - self.target_kw[row])
                silence[row] = 0
        present = (silence < _PATIENCE)[:, None]
        cleared = Clearing(market, import_kw).clear(value, present / self.rho)
        primal = np.abs(cleared.target_kw - import_kw)
        dual = np.abs(cleared.target_kw - self.target_kw) * self.rho * present
        residuals = Residuals(float(primal.max(initial=0)), float(dual.max(initial=0)))
        factor = np.where(primal * self.rho > 5 * dual, 2, np.where(dual > 5 * primal * self.rho, 0.5, 1))
        return replace(
            self,
            price_per_kwh=cleared.price_per_kwh,
            target_kw=cleared.target_kw,
            rho=np.clip(self.rho * factor, 1e-6, 1e2),
            import_kw=import_kw,
            value_per_kwh=value,
            silence=silence,
            residuals=(*self.residuals, residuals),
            converged=bool(present.any() and residuals[0] < 0.1 and residuals[1] < 1e-3)
            and cleared.excess_pu.max() <= TOLERANCE_PU,
        )

    def finish(self, hold: Collection[str] = ()) -> Outcome:
        """The outcome as it stands, converged or not: the bands are safe either way.

        A station that never answered keeps exactly its held import and export. One named in `hold`, which may
        not get its new bands, keeps at least those.
        """
        market = self.market
        heard = np.isfinite(self.silence)
        holding = ~heard | np.array([station.id in hold for station in market.stations], dtype=bool)
        floor_kw = np.array(market.held_kw) * holding[:, None]
        ceiling_kw = np.maximum(np.array(market.limits_kw) * heard[:, None], floor_kw)
        imports, exports = share_bands(market, self.import_kw, floor_kw, ceiling_kw)
        stations = {
            station.id: Allocation(
                self.import_kw[row],
                self.price_per_kwh[row],
                imports[row],
                exports[row],
                bool(heard[row]),
                self.rho[row],
            )
            for row, station in enumerate(market.stations)
        }
        flow = market.flow(self.import_kw)
        return Outcome(market.edges, stations, self.converged, self.residuals, flow, market.buy_per_kwh)
