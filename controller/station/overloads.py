"""Overloads that last: the alarm for any of them, and the last resort against a charger that causes one."""

import math
from collections import defaultdict
from collections.abc import Mapping

from controller.chargers.connector import Connector
from controller.guard.plant import Plant
from controller.guard.snapshot import Consumer, Snapshot
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring, bounds_of
from drivers.alarms import Alarms
from drivers.charger import Outlet

#: The guard ends an overload that it can end well within this time.
_SUSTAINED_S = 15.0
#: An alarm stays up this long after its overload, so that somebody sees it.
_LINGER_S = 60.0
#: Long enough for a slow car, and for the limit to have been sent again.
_STOP_AFTER_S = 12.0
#: Its readings may be the false part, so its register gets this long to show that.
_REGISTER_S = 45.0
_STOP_EVERY_S = 15.0
_TOLERANCE = 1.02


class Overloads:
    """Times are monotonic."""

    def __init__(self, wiring: Wiring, plant: Plant, alarms: Alarms) -> None:
        self._wiring, self._plant, self._alarms = wiring, plant, alarms
        self._over_since: dict[int, float] = {}
        self._alarmed: dict[int, float] = {}
        self._beyond_since = math.inf
        self._reviewed = self._stopped = -math.inf

    def review(self, snapshot: Snapshot, load_kw: float, now: float) -> None:
        """Raise an alarm for each bound that has been over its limit for a while, whatever the cause."""
        if now - self._reviewed < 1:
            return
        self._reviewed, wiring = now, self._wiring
        self._review_worst_case(load_kw, now)
        loads_a = self._loads_a(snapshot.consumers)
        over = {
            bound: load_a for bound, load_a in loads_a.items() if load_a > _TOLERANCE * wiring.limits_a[bound]
        }
        self._over_since = {bound: self._over_since.get(bound, now) for bound in over}
        for bound, load_a in over.items():
            node = bound // BOUNDS_PER_NODE
            if now - self._over_since[bound] >= _SUSTAINED_S and self._alarmed.get(node) != now:
                self._alarmed[node], limit_a = now, wiring.limits_a[bound]
                figures = f"{load_a:.0f} A on {limit_a:.0f} A"
                if bound % BOUNDS_PER_NODE == TOTAL:
                    figures = f"{wiring.kw(load_a):.1f} kW on {wiring.kw(limit_a):.1f} kW"
                self._alarms.set(f"overload:{node}", f"a lasting overload on {wiring.name(bound)}: {figures}")
        for node in [node for node, last in self._alarmed.items() if now - last > _LINGER_S]:
            del self._alarmed[node]
            self._alarms.set(f"overload:{node}", None)

    def session_to_stop(
        self,
        connectors: Mapping[Outlet, Connector],
        consumers: Mapping[Outlet, Consumer],
        snapshot: Snapshot,
        now: float,
    ) -> Outlet | None:
        """The largest charger of those that have long ignored their limits and alone overload the wiring."""
        culprits = [one for one in consumers if _is_convicted(connectors[one], now)]
        if not culprits or now - self._stopped < _STOP_EVERY_S:
            return None
        wiring, battery = self._wiring, snapshot.battery
        rest_a = self._loads_a(snapshot.consumers, assume_worst=True)
        for outlet, consumer in consumers.items():
            if consumer.reachable and not connectors[outlet].ignores_limit:
                for bound, weight in consumer.loads:
                    rest_a[bound] -= max(0.0, consumer.draw.likely_a) * weight
        if battery:
            help_kw = battery.discharge_kw + (battery.power_kw if self._plant.believes(0) else 0.0)
            for bound, help_a in enumerate(wiring.spread_a(wiring.amps(help_kw))):
                rest_a[bound] -= help_a
        causes = [
            outlet
            for outlet in culprits
            if consumers[outlet].reachable
            and any(rest_a[bound] > wiring.limits_a[bound] for bound, _ in consumers[outlet].loads)
        ]
        if not causes:
            return None
        self._stopped = now
        return max(causes, key=lambda outlet: consumers[outlet].draw.likely_a)

    def _review_worst_case(self, load_kw: float, now: float) -> None:
        """The fail-safe currents rest on the stated worst case, so the operator must know if it is passed."""
        meter = self._wiring.site.meter
        if meter is None or not self._plant.believes(0) or load_kw <= 1.2 * meter.worst_case_load_kw + 1:
            self._beyond_since = math.inf
            self._alarms.set("worst case", None)
            return
        self._beyond_since = min(self._beyond_since, now)
        if now - self._beyond_since >= 2 * _SUSTAINED_S:
            text = f"the grid meter shows {load_kw:.0f} kW beside the chargers, more than the worst case"
            self._alarms.set("worst case", f"{text}: check its ct_ratio, or raise worst_case_load_kw")

    def _loads_a(self, consumers: list[Consumer], assume_worst: bool = False) -> dict[int, float]:
        """The size of the current on each bound: by its meter, or else by what the chargers report."""
        loads_a: dict[int, float] = defaultdict(float)
        for consumer in consumers:
            if consumer.reachable and consumer.draw.likely_a > 0:
                for bound, weight in consumer.loads if consumer.sure_loads is None else consumer.sure_loads:
                    loads_a[bound] += consumer.draw.likely_a * weight
        if assume_worst:
            for bound in loads_a:
                loads_a[bound] += self._plant.other_a[bound]
        for node, circuit in self._plant.circuits.items():
            for bound, felt_a in (
                zip(bounds_of(node), circuit.felt_a, strict=True) if circuit.measures else ()
            ):
                # A fuse feels an export too, while the limit in kW is one on import.
                size_a = felt_a if bound % BOUNDS_PER_NODE == TOTAL or assume_worst else abs(felt_a)
                loads_a[bound] = size_a if self._plant.believes(node) else max(size_a, loads_a[bound])
        return loads_a


def _is_convicted(connector: Connector, now: float) -> bool:
    """It has long ignored its limit, by a measurement other than its currents if there is one."""
    since, metering, session = connector.obedience.since, connector.metering, connector.session
    if now - since < _STOP_AFTER_S:
        return False
    has_register = session is not None and bool(session.baselines_kwh)
    is_confirmed = metering.sample.is_mean or metering.corroborated > since or not has_register
    return is_confirmed or now - since >= _REGISTER_S
