"""The coordinator's side of the bucket sort that admits approaching cars under a feeder's headroom."""

import math
from collections.abc import Collection, Generator, Mapping, Sequence
from typing import Any

import numpy as np

from drivers.mqtt.admission import Call, Sums

_MAX_SWAPS = 3
#: A mix that gains less than this share is granted without asking for further options.
_SMALL_GAIN = 2e-3
#: How many partial mixes are kept, shared among the stations: with more, each one's choice matters less.
_MIXES = 8192
Options = Sequence[tuple[int, float]]
#: Yields a call for each station, and is sent the answers that came.
Exchange = Generator[dict[str, Call], Mapping[str, Sums], None]


class Sorter:
    """Finds the merit (priority per watt) at which the headroom runs out, then shares the last bucket.

    Bucket edges are spaced geometrically, because merits span orders of magnitude. A station that misses a
    round is left out.
    """

    def __init__(self, limit_kw: float, buckets: int = 4, recursions: int = 5, run: str = "") -> None:
        self._limit_w = math.floor(round(min(limit_kw, 1e10) * 1000, 6))
        self._buckets, self._recursions, self._run = buckets, recursions, run
        self.rounds = 0
        #: After each recursion: the merit from which every car is certain to be admitted.
        self.cuts: list[float] = []

    def admit(self, stations: Collection[str], start: float = 0.0, end: float = 0.0) -> Exchange:
        heard = yield self._calls(stations, step="open", start=start, end=end)
        headroom_w = max(0, self._limit_w - sum(one.committed_w for one in heard.values()))
        exponents = {name: one.merit_exponents for name, one in heard.items() if one.merit_exponents}
        if not exponents:
            return
        high = 2.0 ** max(pair[1] for pair in exponents.values())
        low = 2.0 ** min(pair[0] for pair in exponents.values())
        undecided_w, left_w = {name: sum(heard[name].buckets_w) for name in exponents}, headroom_w
        while sum(undecided_w.values()) > left_w and len(self.cuts) < self._recursions:
            edges = (high, *np.geomspace(high, low, self._buckets + 1)[1:-1].tolist(), low)
            heard = yield self._calls(undecided_w, step="split", edges=edges)
            sums_w = {n: one.buckets_w for n, one in heard.items() if len(one.buckets_w) == self._buckets}
            for bucket in range(self._buckets):
                undecided_w = {name: sums[bucket] for name, sums in sums_w.items()}
                high, low = edges[bucket : bucket + 2]
                if sum(undecided_w.values()) > left_w or bucket == self._buckets - 1:
                    break
                left_w -= sum(undecided_w.values())
            self.cuts.append(high)
        total_w = max(1, left_w, sum(undecided_w.values()))
        quotas_w = {name: power_w * left_w // total_w for name, power_w in undecided_w.items()}
        heard = yield self._calls(quotas_w, quotas_w, step="share", edges=(high, low))
        yield from self._finish(heard, headroom_w)

    def _finish(self, heard: Mapping[str, Sums], headroom_w: int) -> Exchange:
        """Use the headroom left over because cars cannot be split.

        Each station lists other sets of cars that it could admit. A mix is one set from each station, and the
        best mix is granted.
        """
        for swaps in range(_MAX_SWAPS + 1):
            options = {name: one.options for name, one in heard.items() if one.options}
            picks_w, gain = _combine(options, headroom_w)
            if gain <= _SMALL_GAIN * sum(listed[0][1] for listed in options.values()) or swaps == _MAX_SWAPS:
                break
            heard = yield self._calls(picks_w, picks_w, step="swap")
        yield self._calls(picks_w, picks_w, step="grant")

    def _calls(
        self, stations: Collection[str], power_w: Mapping[str, int] | None = None, **fields: Any
    ) -> dict[str, Call]:
        self.rounds += 1
        call = Call(run=self._run, number=self.rounds, **fields)
        return {n: call.model_copy(update={"power_w": power_w[n]}) if power_w else call for n in stations}


def _combine(options: Mapping[str, Options], headroom_w: int) -> tuple[dict[str, int], float]:
    """Pick one option per station, for the most priority that fits. Also returns the priority gained.

    A multiple-choice knapsack. Each partial mix counts the stations still to come at their present sets,
    so thinning the mixes can never lose the last one that fits. If none fits, nothing is granted.
    """
    totals_w, gains = np.array([sum(listed[0][0] for listed in options.values())]), np.zeros(1)
    trail, most = [], max(32, _MIXES // max(1, len(options)))
    for listed in options.values():
        totals_w = np.add.outer(totals_w, [power_w - listed[0][0] for power_w, _ in listed]).ravel()
        gains = np.add.outer(gains, [priority - listed[0][1] for _, priority in listed]).ravel()
        keep = np.lexsort((-gains, totals_w))
        keep = keep[gains[keep] > np.concatenate(([-np.inf], np.maximum.accumulate(gains[keep])[:-1]))]
        if len(keep) > most:
            last_fitting = max(0, int(np.searchsorted(totals_w[keep], headroom_w, side="right")) - 1)
            stride = math.ceil(len(keep) / most)
            keep = keep[last_fitting % stride :: stride]
        totals_w, gains = totals_w[keep], gains[keep]
        trail.append(keep)
    best = int(np.searchsorted(totals_w, headroom_w, side="right")) - 1
    if best < 0:
        return {}, 0.0
    picks_w, gain = {}, float(gains[best])
    for (name, listed), keep in zip(reversed(list(options.items())), reversed(trail), strict=True):
        best, pick = divmod(int(keep[best]), len(listed))
        picks_w[name] = listed[pick][0]
    return picks_w, gain
