"""Tells erratic bids from honest ones, so that one broken station cannot keep the others from agreeing."""

from collections import Counter

import numpy as np

from coordinator.negotiation.admm import Signal
from drivers.series import Array

#: A battery under negative prices can break the rule honestly, so it takes several breaches to be dropped.
_BREACHES = 3
_NOISE_KW = 1.0


class BidCheck:
    """Checks that a station does not ask for more power as its price rises.

    Each bid reveals the price at which it is the station's best choice, so successive bids can be compared.
    """

    def __init__(self, hours: Array) -> None:
        self._hours = hours
        self._last: dict[str, tuple[Array, Array]] = {}
        self._breaches: Counter[str] = Counter()

    def accepts(self, station: str, signal: Signal, import_kw: Array) -> bool:
        value_per_kwh = signal.price_per_kwh + signal.rho * (import_kw - signal.target_kw)
        last_kw, last_per_kwh = self._last.get(station, (import_kw, value_per_kwh))
        self._last[station] = import_kw, value_per_kwh
        more_kw = import_kw - last_kw
        # The tolerance is a share of the ADMM penalty's own effect, so it does not depend on the currency.
        breach = self._hours @ (more_kw * (value_per_kwh - last_per_kwh - 0.1 * signal.rho * more_kw))
        self._breaches[station] += bool(breach > 0 and np.abs(more_kw).max() > _NOISE_KW)
        return self._breaches[station] < _BREACHES
