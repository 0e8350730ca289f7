"""The negotiation between a feeder and its stations, without I/O. The feeder sees only import schedules.

`loop.negotiate` calls `start`, then `signals` and `step` once per round, and then `finish`.
A negotiation is an immutable value that pickles, so `step` and `finish` can be a worker's jobs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from coordinator.feeder.bands import default_bands, share_bands
from coordinator.feeder.clearing import Linearised
from coordinator.feeder.flow import TOLERANCE_PU
from coordinator.feeder.market import Market, Station
from coordinator.negotiation.outcome import Allocation, Outcome, Residuals
from coordinator.negotiation.step_sizes import StationModel, step_share
from drivers.series import Array, Series

__all__ = ["Allocation", "Market", "Negotiation", "Outcome", "Signal", "Station", "default_bands"]

#: The negotiation has converged when every limit that can be met is met, and the two sides differ by at most
#: `_AGREED_KW` and `_AGREED_PRICE` (a share of a typical price) on average over stations and slots. A single
#: slot may differ by more: by a factor of the square root of the number of values, clipped to `_OUTLIER`.
_AGREED_KW, _AGREED_PRICE, _OUTLIER = 0.01, 0.0008, (10.0, 60.0)
#: In a shortage the negotiation's prices climb until cars give way. Nobody is charged more than this many
#: typical prices for congestion.
_MOST_CONGESTION = 20.0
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
    offer: Signal  # what the stations are to answer next
    import_kw: Array  # the stations' latest schedules
    price_per_kwh: Array  # the feeder's marginal cost at those schedules
    premium_per_kwh: Array  # what the stations would pay above energy and losses
    silence: Array  # rounds since each station answered; infinite if it never has
    model: StationModel | None = None
    warm: bool = False
    residuals: tuple[Residuals, ...] = ()
    converged: bool = False

    @classmethod
    def start(cls, market: Market, previous: Outcome | None = None) -> Self:
        """Begin at the previous outcome for the stations and the time that it covers, else at grid prices."""
        target_kw, premium, rho = carried = np.zeros((3, *market.held_kw[0].shape))
        for row, station in enumerate(market.stations):
            if previous and (last := previous.stations.get(station.id)) and last.heard:
                for table, old in zip(carried, (last.import_kw, last.premium_per_kwh, last.rho), strict=True):
                    table[row] = np.nan_to_num(Series(previous.edges, old).means(market.edges))
        feeder = Linearised(market, target_kw)
        price = feeder.price_per_kwh + premium
        least_rho = 2e-3 * market.typical_per_kwh / np.maximum(market.limits_kw[0], 1)
        offer = Signal(price, target_kw, np.maximum(rho, np.maximum(feeder.steepness, least_rho)))
        silence = np.full(len(price), np.inf)
        return cls(market, offer, market.held_kw[0], price, premium, silence, warm=bool(rho.any()))

    @property
    def rounds(self) -> int:
        return len(self.residuals)

    def signals(self) -> dict[str, Signal]:
        return {
            station.id: Signal(*(table[row] for table in self.offer))
            for row, station in enumerate(self.market.stations)
        }

    def step(self, schedules: Mapping[str, Array]) -> Self:
        """Take the answers to `signals()`. One that is not finite or has the wrong length is ignored."""
        typical = self.market.typical_per_kwh
        import_kw, value, silence = self._heard(schedules)
        present = (silence < _PATIENCE)[:, None]
        feeder = Linearised(self.market, import_kw)

        # The convergence test uses its own slope instead of rho, so that no rho can hide a residual.
        close = _AGREED_PRICE * np.maximum(np.abs(value), typical)
        outlier = float(np.clip(np.sqrt(value.size), *_OUTLIER))
        check = feeder.clear(value, present * _AGREED_KW / close)
        apart_kw, price = np.abs(check.target_kw - import_kw), check.price_per_kwh
        residuals = Residuals(
            float(apart_kw.max(initial=0)), float(np.abs(present * (price - value)).max(initial=0))
        )
        agreed = apart_kw.sum() <= _AGREED_KW * apart_kw.size and residuals.power_kw <= outlier * _AGREED_KW
        converged = bool(present.any() and agreed and check.excess_pu <= TOLERANCE_PU)

        level = np.maximum(np.abs(self.offer.price_per_kwh) / 4, typical)
        model = StationModel.read(import_kw, value, self.offer.rho, level, self.model, self.warm)
        model = model.damped(self.model, self.rounds + 1)
        # Keep each station's own values for the warm start: if it has not changed, it then stays put.
        plausible = np.clip(value, price - outlier * close, price + outlier * close)
        return replace(
            self,
            offer=self.offer if converged else self._next_offer(feeder, model, present),
            import_kw=import_kw,
            price_per_kwh=price,
            premium_per_kwh=plausible - feeder.price_per_kwh,
            silence=silence,
            model=model,
            residuals=(*self.residuals, residuals),
            converged=converged,
        )

    def _heard(self, schedules: Mapping[str, Array]) -> tuple[Array, Array, Array]:
        """Every station's latest import, its marginal value there, and its rounds of silence."""
        price, target_kw, rho = self.offer
        import_kw, silence = self.import_kw.copy(), self.silence + 1
        value = (self.model.value_per_kwh if self.model else price).copy()
        for row, station in enumerate(self.market.stations):
            answer = np.asarray(schedules.get(station.id, ()), dtype=float)
            if answer.shape == self.market.load_scale.shape and np.isfinite(answer).all():
                import_kw[row] = np.clip(answer, -station.export_limit_kw, station.import_limit_kw)
                value[row] = price[row] + rho[row] * (import_kw[row] - target_kw[row])
                silence[row] = 0
        return import_kw, value, silence

    def _next_offer(self, feeder: Linearised, model: StationModel, present: NDArray[np.bool_]) -> Signal:
        price, target_kw, _ = self.offer
        slope, groups = model.slopes(price, self.market.hours)
        cleared = feeder.clear(model.value_per_kwh, present / slope, groups)
        rho = model.rho(feeder.steepness, cleared, present / slope)
        aim_kw = cleared.target_kw
        if self.rounds or self.warm:
            # A slope within a group only limits the step. The station itself is indifferent, and would follow
            # the price past the target by this much.
            aim_kw = aim_kw - model.movable * np.minimum(slope / rho, 1) * (aim_kw - model.import_kw)
        aim_kw = np.clip(aim_kw, model.import_kw - model.span_kw, model.import_kw + model.span_kw)
        share = step_share(self.rounds + 1)
        return Signal(
            price + share * (cleared.price_per_kwh - price), target_kw + share * (aim_kw - target_kw), rho
        )

    def finish(self) -> Outcome:
        """The outcome as it stands, converged or not: the bands are safe either way.

        A station that never answered gets exactly the bands that it may already hold.
        """
        market = self.market
        heard = np.isfinite(self.silence)
        floor_kw = np.array(market.held_kw) * ~heard[:, None]
        ceiling_kw = np.maximum(np.array(market.limits_kw) * heard[:, None], floor_kw)
        imports, exports = share_bands(market, self.import_kw, floor_kw, ceiling_kw)
        most = _MOST_CONGESTION * market.typical_per_kwh
        price = self.price_per_kwh - self.premium_per_kwh + np.clip(self.premium_per_kwh, -most, most)
        stations = {
            station.id: Allocation(
                self.import_kw[row],
                price[row],
                imports[row],
                exports[row],
                bool(heard[row]),
                self.premium_per_kwh[row],
                self.offer.rho[row] / (self.model.caution if self.model else 1),
            )
            for row, station in enumerate(market.stations)
        }
        flow = market.flow(self.import_kw)
        return Outcome(market.edges, stations, self.converged, self.residuals, flow, market.buy_per_kwh)
