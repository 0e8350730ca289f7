"""The campaign's sites, faults and judges, with the real daemon and drivers in place of `rig.Rig`.

The daemon talks OCPP and Modbus to the simulator over loopback sockets. Time is virtual: it stands still
while anything has work to do, and then jumps to the next timer. So a busy machine makes a run slower, but
never makes a meter late, and every timeout keeps the length that it has on a real site.
"""

import asyncio
import contextlib
import heapq
import itertools
import random
import selectors
import socket
import time
from dataclasses import dataclass
from unittest import mock

from controller.station.core import Station
from drivers.charger import Outlet
from drivers.clock import Clock
from drivers.settings import HostPort
from sim_hardware.equipment.cars import Car
from sim_hardware.equipment.connectors import Change
from sim_hardware.ocpp.client import Client
from sim_hardware.site.faults import Fault, Quirk
from stationd.station.run import open_station
from tests.faults import campaign, physics
from tests.faults.campaign import FAULTS, Verdict, check_ledger, rush, switches
from tests.faults.drivers import DriverJudge
from tests.faults.overloads import OverloadJudge
from tests.faults.rig import MONDAY
from tests.faults.sites import random_site
from tests.support import free_port

VERSIONS = ("1.6", "2.0.1", "2.1")
#: The others happen inside the daemon, where the simulator cannot cause them.
HARDWARE_FAULTS = tuple(one for one in FAULTS if one not in ("solver", "clock", "death"))
#: A run has ordinary charging, then faults, and then time for the chargers to come back.
CALM_S, FAULTY_S, RECOVERY_S = 300, 780, 60
#: What one turn of the event loop takes. Without it, a wait that is rounded to nothing would never end.
TURN_S = 1e-5


class JumpingSelector(selectors.DefaultSelector):
    """Where the event loop would wait for its next timer, this moves `now` on instead."""

    def __init__(self):
        super().__init__()
        self.now = 1000.0
        with socket.create_server(("127.0.0.1", 0)) as server:
            self._sender = socket.create_connection(server.getsockname())
            self._receiver, _ = server.accept()
        self._sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def select(self, timeout=None):
        self.now += TURN_S
        if (ready := super().select(0)) or timeout == 0:
            return ready
        # A busy kernel may not have delivered all that was sent. One more byte queues up behind it.
        self._sender.send(b".")
        self._receiver.recv(1)
        if not (ready := super().select(0)):
            self.now += timeout
        return ready

    def close(self):
        self._sender.close()
        self._receiver.close()
        super().close()


class ThreadlessLoop(asyncio.SelectorEventLoop):
    """Does the work of threads itself, so that time cannot jump while the disk or the solver is busy."""

    def run_in_executor(self, executor, job, *arguments):
        done = self.create_future()
        try:
            done.set_result(job(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done


@contextlib.contextmanager
def virtual_time():
    """An `asyncio.Runner` in virtual time. The drivers read `time` directly, so that follows too."""
    selector = JumpingSelector()
    with (
        mock.patch.multiple(time, monotonic=lambda: selector.now, perf_counter=lambda: selector.now),
        asyncio.Runner(loop_factory=lambda: ThreadlessLoop(selector)) as runner,
    ):
        yield runner


@dataclass
class LiveLink:
    client: Client
    half_dead: bool = False

    @property
    def connected(self):
        return self.client.online and not self.client.charger.offline


class LiveRig:
    """A running station and its simulated hardware, with what the faults and judges use of `rig.Rig`."""

    def __init__(self, site, runner, start):
        self._runner, self._running = runner, contextlib.AsyncExitStack()
        self._clock = Clock(start_utc=start, origin=time.monotonic())
        opened = runner.run(self._running.enter_async_context(open_station(site, self._clock, simulate=True)))
        self.site, self.station = opened.daemon.site, opened.daemon.station
        self.hardware, self.world = opened.hardware, opened.hardware.world
        self.links = {name: LiveLink(client) for name, client in self.hardware.clients.items()}
        self.dead_devices, self.began_frozen = set(), set()
        self.on_step = lambda before: None
        self._agenda, self._numbers = [], itertools.count()
        self._tell_charger, self.world.listener = self.world.listener, self._hear

    @property
    def now(self):
        return self._clock.now()

    def connector(self, name, number=1):
        return self.station.connectors[Outlet(name, number)]

    def at(self, time, action):
        heapq.heappush(self._agenda, (time, next(self._numbers), action))

    def set_link(self, name, up):
        self.hardware.set_quirk(name, Quirk.OFFLINE, not up)

    def set_power(self, name, on):
        """A charger that has had its power back stays offline until `set_link`."""
        self.set_link(name, False)
        self.world.chargers[name].set_power(on)

    def disturb(self):
        """Pass on to the hardware the faults that are only noted on the rig."""
        for name, link in self.links.items():
            self.hardware.set_quirk(name, Quirk.HALF_DEAD, link.half_dead)
        for name in self.hardware.devices:
            self.hardware.set_fault(name, Fault.DEAD, name in self.dead_devices)

    def run(self, seconds):
        self._runner.run(self._run(seconds))

    def kill(self):
        """Stop the daemon and the hardware for good."""
        self._runner.run(self._running.aclose())
        if self.station:
            self.station.ledger.close()
        self.station = None

    def boot(self):
        """Only read the ledger back from the disk."""
        self.station = Station(self.site, self.now, self.site.site.data_dir / "ledger.sqlite")

    async def _run(self, seconds):
        for _ in range(seconds):
            before = self.hardware.live.touch().now
            await asyncio.sleep(1)
            self.hardware.live.touch()
            self.on_step(before)
            while self._agenda and self._agenda[0][0] <= self.world.now:
                heapq.heappop(self._agenda)[2]()

    def _hear(self, event):
        if event.change is Change.STARTED and event.connector.charger.errors.frozen:
            self.began_frozen.add(event.session)
        self._tell_charger(event)


def live_site(seed, folder):
    """The campaign's site on free ports, with its chargers taking turns at the OCPP versions."""
    site = random_site(seed)
    chargers = tuple(
        one.model_copy(update={"version": VERSIONS[number % len(VERSIONS)]})
        for number, one in enumerate(site.chargers, seed)
    )
    changes = {
        "site": site.site.model_copy(update={"data_dir": folder}),
        "ocpp": site.ocpp.model_copy(update={"listen": HostPort("127.0.0.1", free_port())}),
        "http": site.http.model_copy(update={"listen": HostPort("127.0.0.1", 0)}),
    }
    return site.model_copy(update=changes | {"chargers": chargers})


def schedule_first_cars(rig):
    """One car for each charger in turn. Only a car on fewer than three phases can show a wrong wiring."""
    chargers = sorted(rig.world.chargers.values(), key=lambda one: not physics.is_miswired(rig.site, one))
    for number, charger in enumerate(chargers):
        car = Car(rig.world.now + CALM_S + 60 * number, capacity_kwh=200)
        if physics.is_miswired(rig.site, charger):
            car.phases, car.max_kw = 1, 7.36
        connector = charger.connectors[1]
        rig.at(rig.world.now + 30 + 35 * number, lambda one=connector, car=car: one.car or one.plug(car))


def schedule_faults(rig, judge, draw):
    """Each kind of fault once, so that they overlap, and a rush of cars every few minutes."""
    begin = rig.world.now + CALM_S
    for after_s in range(0, FAULTY_S - 60, 240):
        rig.at(begin + after_s, lambda: rush(rig, draw))
    for fault in HARDWARE_FAULTS:
        if switch := switches(rig, judge, fault, draw):
            length_s = draw.choice([8, 60, 240])
            start = begin + draw.uniform(0, FAULTY_S - length_s)
            for at, on in ((start, True), (start + length_s, False)):
                rig.at(at, lambda on=on, switch=switch: (switch(on), rig.disturb()))
            judge.verdict.counts[fault] += 1


def agree_to_a_watt_hour(booked, true, agree=campaign._agree):
    """The campaign expects a session's exact start reading, but OCPP 1.6 sends whole watt-hours."""
    outlet, start_kwh, energy_kwh = booked
    return abs(start_kwh - true[1]) < 0.001 and agree((outlet, true[1], energy_kwh), true)


@dataclass
class LiveRun:
    rig: LiveRig
    verdict: Verdict
    #: Every (key, text) that stood among the alarms at some time.
    alarms: set


def run_live(seed, folder, watch=None):
    """Run one site for about 20 minutes. `watch` is called with the rig each second."""
    verdict, alarms = Verdict(), set()
    with virtual_time() as runner:
        rig = LiveRig(live_site(seed, folder), runner, MONDAY + 10 * 3600)
        judge, for_drivers = OverloadJudge(rig, verdict), DriverJudge(rig, verdict)

        def look(before):
            judge.look(before)
            for_drivers.look()
            alarms.update(rig.station.alarms.items())
            if watch:
                watch(rig)

        try:
            rig.on_step = look
            schedule_first_cars(rig)
            schedule_faults(rig, judge, random.Random(seed))
            rig.run(CALM_S + FAULTY_S + RECOVERY_S)
            with mock.patch.object(campaign, "_agree", agree_to_a_watt_hour):
                check_ledger(rig, verdict)
        finally:
            rig.kill()
    verdict.failures = [f"seed {seed}: {failure}" for failure in verdict.failures]
    return LiveRun(rig, verdict, alarms)
