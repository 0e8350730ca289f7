"""Recorded sessions at four stations on the IEEE 33-bus feeder, in virtual time.

Each station is the replay's real planner and guard on ideal hardware. Its real link negotiates with
the real coordinator, over a real broker; only the clock is stepped from one quarter-hour to the next.
"""

from dataclasses import replace
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.services.coordination.link import CoordinationLink
from controller.site.file import Site
from coordinator.daemon import Coordinator
from coordinator.feeder import ieee33, power_flow
from coordinator.settings.file import FeederFile
from drivers.clock import iso
from drivers.files.options import TableOptions
from drivers.files.series import read_power, read_prices
from drivers.files.sessions import read_sessions
from drivers.mqtt.bus import Bus
from drivers.series import Series
from stationd.replay.choices import Inputs, Strategy
from stationd.replay.control import Control
from stationd.replay.scenario import scenario_of
from stationd.replay.world import World
from tests.coordinator.rig import InlineWorker, SteppedClock
from tests.drivers.mqtt.support import broker, running
from tests.support import until

ZONE = "America/Los_Angeles"
DAY = date(2019, 9, 10)
BUSES = (18, 15, 33, 30)
LIMIT_KW, DEFAULT_KW = 300.0, 10.0
#: The feeder's own load follows a measured building, and peaks at this share of its nominal value.
PEAK_SCALE = 0.62
WEEK_S = 7 * 86400


class Recorded(NamedTuple):
    sessions: list
    price: Series
    load_kw: Series


class Day(NamedTuple):
    min_voltage_pu: float  # at any moment
    quarters_outside: int  # by their mean imports
    delivered_kwh: float
    wanted_kwh: float
    energy_cost: float
    rounds: list
    settlement: list
    metered_kwh: np.ndarray


def read_inputs(data):
    sessions = read_sessions(data / "sessions/acn_jpl_2019-09-01_2019-12-31.csv.gz", TableOptions()).sessions
    options = TableOptions(where=["NODE=SP26SLAK_5_N001", "LMP_TYPE=LMP"], column="MW", unit="USD/MWh")
    price = read_prices(data / "prices/caiso_oasis_dam_2019-09.csv", options).series
    load = read_power(data / "power/ucsd_HopkinsBuilding_load_2019.csv", TableOptions(timezone=ZONE)).series
    return Recorded(sessions, price, load)


def shifted(session, seconds):
    stated = session.stated_departure and session.stated_departure + seconds
    return replace(
        session,
        arrival=session.arrival + seconds,
        departure=session.departure + seconds,
        stated_departure=stated,
    )


class Player:
    """Station n gets the sessions of n weeks later, and those before them as its history."""

    def __init__(self, number, inputs, day, mqtt):
        coordination = {"mqtt": mqtt, "coordination": {"default_import_kw": DEFAULT_KW}} if mqtt else {}
        site = Site(
            site={"id": f"S{number}", "timezone": ZONE, "voltage_v": 208, "import_limit_kw": LIMIT_KW},
            charger_defaults={"phases": 1},
            **coordination,
        )
        sessions = [shifted(one, -number * WEEK_S) for one in inputs.sessions]
        self.scenario = scenario_of(site, sessions, day, 1, Inputs.STATED, {"price": inputs.price})
        self.world = World(self.scenario)
        self.control = Control(self.scenario, Strategy.PLANNER, self.world)

    def play_until(self, utc):
        # The daemon plans and ticks as soon as its band changes; the replay waits for a car's event.
        self.control._plan_at = self.control._tick_at = self.world.now
        due = self.control.step([], [], self.world.arrivals())
        while self.world.now < utc:
            due = self.control.step(*self.world.advance(min(due, utc)), self.world.arrivals())

    def outcome(self):
        for car in self.world.cars.values():
            self.world.offer(car, 0.0)
        return self.world.outcome(Strategy.PLANNER)


def write_series(path, series, edges, heading):
    rows = (f"{iso(start)},{value:.6f}" for start, value in zip(edges, series.means(edges), strict=False))
    path.write_text("\n".join([f"start,{heading}", *rows]))
    return {"file": path}


async def coordinate(players, moments, keys, mqtt):
    clock = SteppedClock(start_utc=players[0].scenario.start)
    clock.set(moments[0])
    coordinator, services, rounds = Coordinator(FeederFile(**keys, mqtt=mqtt), clock), [], []
    coordinator._worker.run = InlineWorker().run
    for player in players:
        player.play_until(moments[0])
        bus = Bus(mqtt, player.scenario.site.site.id)
        services += [bus, CoordinationLink(player.control._station, bus, InlineWorker(), clock)]

    def has_run(moment):
        outcome = coordinator.outcome
        return outcome and outcome.edges[0] == moment and all(one.heard for one in outcome.stations.values())

    async with running(coordinator, *services):
        for moment, following in pairwise(moments):
            clock.set(moment)
            await until(lambda moment=moment: has_run(moment), 200)
            rounds.append(coordinator.outcome.rounds)
            for player in players:
                player.play_until(following)
        for player in players:
            player.play_until(moments[-1])  # an idle station closes its last quarter-hour only on a tick
        clock.set(moments[-1] + 30)

        def reported():
            last = coordinator.settlement.rows(moments[-2], moments[-1])
            return all(row.metered_kwh is not None for row in last)

        await until(reported, 200)
    return rounds, list(coordinator.settlement.rows(moments[0], moments[-1]))


async def play_day(inputs, directory, coordinated, hours=(0, 24), day=DAY, **runs):
    feeder = ieee33()
    async with broker() as mqtt:
        players = [Player(number, inputs, day, mqtt if coordinated else None) for number in range(len(BUSES))]
        start = players[0].scenario.start
        edges = start + 900.0 * np.arange(3 * 96 + 1)
        shape = inputs.load_kw.means(edges)
        scale = Series(edges, PEAK_SCALE * shape / shape.max())
        moments = edges[int(4 * hours[0]) : int(4 * hours[1]) + 1]
        rounds, settlement = [], []
        if coordinated:
            load_kw = Series(edges, scale.values * feeder.load_kva.real.sum())
            limits = {"import_limit_kw": LIMIT_KW, "default_import_kw": DEFAULT_KW}
            keys = {
                "feeder": {"network": "ieee33", "timezone": ZONE, "data_dir": directory},
                "http": {"listen": "127.0.0.1:0"},
                "feeds": {
                    "price": write_series(directory / "price.csv", inputs.price, edges, "price USD/kWh"),
                    "load": write_series(directory / "load.csv", load_kw, edges, "load kW"),
                },
                "runs": {"settle_s": 0, "reply_timeout_s": 60} | runs,
                "stations": [{"id": f"S{number}", "bus": bus} | limits for number, bus in enumerate(BUSES)],
            }
            rounds, settlement = await coordinate(players, moments, keys, mqtt)
        for player in players:
            player.play_until(moments[-1])
    outcomes = [player.outcome() for player in players]

    def flow(between):
        import_kw = np.array([outcome.import_kw.means(between) for outcome in outcomes])
        return power_flow(feeder, scale.means(between), feeder.at_buses(feeder.rows(BUSES), import_kw))

    changes = np.unique(np.concatenate([outcome.import_kw.edges for outcome in outcomes]))
    metered_kwh = np.array([outcome.import_kw.means(moments) / 4 for outcome in outcomes])
    return Day(
        float(flow(changes[changes >= moments[0]]).voltage_pu.min()),
        int((flow(moments).voltage_pu.min(axis=0) < feeder.v_min_pu - 2e-5).sum()),
        sum(float(outcome.delivered_kwh().sum()) for outcome in outcomes),
        sum(one.energy_kwh for player in players for one in player.scenario.sessions),
        float(metered_kwh.sum(axis=0) @ inputs.price.means(moments)),
        rounds,
        settlement,
        metered_kwh,
    )
