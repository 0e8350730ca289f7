"""A site's physics, without I/O.

Every power is constant between changes, and every part knows when it next changes. So energies and the
lengths of overloads are exact, and do not depend on the steps in which the world is advanced.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from datetime import datetime

from sim_hardware.equipment.chargers import Charger
from sim_hardware.equipment.connectors import Change, Event, Session
from sim_hardware.equipment.devices import Battery, Load, Pv
from sim_hardware.equipment.meters import Meter
from sim_hardware.equipment.surroundings import Part
from sim_hardware.equipment.wiring import KEPT, Monitor, Node
from sim_hardware.site.plant import ChargerSpec, Plant
from sim_hardware.site.settings import SimulatedCharger, SimulatedMeter, Simulation
from sim_hardware.world.arrivals import Arrivals


class World:
    """All of a site's equipment at the true UTC time `now`. To change it later, `advance` to then first.

    With `auto_start`, a transaction begins as soon as a car is plugged in. Building load and sunshine are
    held for `sample_s` at a time. Nobody arrives before the first `advance`, so `listener` misses nothing.
    """

    def __init__(
        self,
        plant: Plant,
        settings: Simulation,
        start: float,
        *,
        auto_start: bool = True,
        sample_s: float = 60,
    ) -> None:
        self.plant, self.seed, self.now = plant, settings.seed, start
        self.auto_start, self.sample_s = auto_start, sample_s
        #: Is called with every event at a connector. It must not change the world.
        self.listener: Callable[[Event], None] | None = None
        self.sessions: deque[Session] = deque(maxlen=KEPT)
        self.monitor = Monitor()
        self.site = Node("site", plant.max_current_a, plant.import_limit_kw, plant.export_limit_kw)
        self.circuits = {
            one.id: Node(f"circuit:{one.id}", one.max_current_a, one.import_limit_kw)
            for one in plant.circuits
        }
        self._nodes = [self.site, *self.circuits.values()]
        places = {"meter": self.site} | {node.place: node for node in self.circuits.values()}
        #: By "meter" and "circuit:ID". Every circuit has one here, whether or not the station can read it.
        self.meters = {name: Meter(self, name, node) for name, node in places.items()}
        self._parents = {one.id: one.parent for one in plant.circuits}
        self.chargers = {spec.id: Charger(spec, self) for spec in plant.chargers}
        self.connectors = [one for charger in self.chargers.values() for one in charger.connectors.values()]
        self._feeds = {spec.id: self._feed(spec) for spec in plant.chargers}
        self.battery = Battery(self, plant.battery, settings.battery_soc) if plant.battery else None
        self.pv = Pv(self, plant.pv_kw) if plant.pv_kw else None
        self._inverters = [one for one in (self.battery, self.pv) if one]
        peaks = {None: plant.load_a} | {one.id: one.load_a for one in plant.circuits}
        self._loads = {
            Load(self, name or "", peak_a): self._path(name) for name, peak_a in peaks.items() if peak_a
        }
        self._extras: dict[str, tuple[list[Node], list[float]]] = {}
        self._parts: list[Part] = [*self.connectors, *self._inverters, *self._loads]
        self._settling, self._next = False, start
        self.settle()
        for name, own in settings.chargers.items():
            if charger := self.chargers.get(name):
                charger.set_clock(own.clock_offset_s)
                for quirk in own.quirks:
                    charger.set_quirk(quirk)
        self.apply_errors(settings)
        self.arrivals = Arrivals(self, self.connectors, settings)
        self._admitting = False

    @property
    def delivered_kwh(self) -> float:
        return sum(connector.register_kwh for connector in self.connectors)

    def next_change(self) -> float:
        """Until then nothing changes by itself, except that energy adds up and overloads grow longer."""
        return self._next if self._admitting else self.now

    def advance(self, time: float) -> None:
        if not self._admitting:
            self._admitting = True
            self._parts.append(self.arrivals)
            self.settle()
        while self._next <= time:
            self._flow(self._next)
            self.settle()
        self._flow(time)

    def apply_errors(self, settings: Simulation) -> None:
        """Give every meter and charger the errors of the settings, and switch the chargers' power."""
        for name, meter in self.meters.items():
            meter.errors = settings.meters.get(name, SimulatedMeter()).errors
        for name, charger in self.chargers.items():
            own = settings.chargers.get(name, SimulatedCharger())
            charger.set_errors(own.errors)
            charger.set_power(own.powered)

    def set_extra_load(self, name: str, currents_a: Iterable[float], circuit: str | None = None) -> None:
        """Replace the named load, which comes on top of the building's. Currents are by grid phase."""
        self._extras[name] = self._path(circuit), list(currents_a)
        self.settle()

    def balanced_a(self, power_kw: float) -> list[float]:
        return [power_kw * 1000 / self.plant.voltage_v / self.plant.phases] * self.plant.phases

    def local_hour(self, time: float) -> float:
        local = datetime.fromtimestamp(time, self.plant.zone)
        return local.hour + local.minute / 60 + local.second / 3600

    def sample(self, time: float) -> tuple[float, float]:
        """The start and end of the time for which load and sunshine are held."""
        start = time // self.sample_s * self.sample_s
        return start, start + self.sample_s

    def tell(self, event: Event) -> None:
        if event.change == Change.STARTED and event.session:
            self.sessions.append(event.session)
        if self.listener:
            self.listener(event)

    def settle(self, *changed: Part) -> None:
        """Bring every part that is due, or was changed, up to date, and then the flows."""
        for part in changed:
            part.due = -math.inf
        if self._settling:
            return
        self._settling = True
        try:
            while due := [part for part in self._parts if part.due <= self.now]:
                for part in due:
                    part.refresh(self.now)
        finally:
            self._settling = False
        self._next = min([part.due for part in self._parts], default=math.inf)
        self._balance()

    def _flow(self, time: float) -> None:
        if time <= self.now:
            return
        hours = (time - self.now) / 3600
        for connector in self.connectors:
            connector.flow(hours)
        for inverter in self._inverters:
            inverter.flow(hours)
        for node in self._nodes:
            if node.power_kw > 0:
                node.import_kwh += node.power_kw * hours
            else:
                node.export_kwh -= node.power_kw * hours
        self.monitor.watch(self._nodes, self.now, time)
        self.now = time

    def _balance(self) -> None:
        for node in self._nodes:
            node.currents_a = [0.0, 0.0, 0.0]
        for connector in self.connectors:
            current_a, phases = connector.draw
            for phase in connector.charger.spec.grid_phases[:phases]:
                for node in self._feeds[connector.charger.id]:
                    node.currents_a[phase] += current_a
        inverters_kw = (self.battery.power_kw if self.battery else 0) - (self.pv.output_kw if self.pv else 0)
        loads = [(path, load.currents_a) for load, path in self._loads.items()]
        for path, currents_a in (
            *loads,
            *self._extras.values(),
            ([self.site], self.balanced_a(inverters_kw)),
        ):
            for node in path:
                for phase, current_a in enumerate(currents_a):
                    node.currents_a[phase] += current_a
        for node in self._nodes:
            node.power_kw = sum(node.currents_a) * self.plant.voltage_v / 1000
        for meter in self.meters.values():
            meter.record()

    def _path(self, circuit: str | None) -> list[Node]:
        return (
            [self.site] if circuit is None else [self.circuits[circuit], *self._path(self._parents[circuit])]
        )

    def _feed(self, spec: ChargerSpec) -> list[Node]:
        path = self._path(spec.circuit)
        if spec.shared_current_a < math.inf:
            path.append(Node(f"charger:{spec.id}", spec.shared_current_a))
            self._nodes.append(path[-1])
        return path
