"""The coordinator and its stations, over real brokers."""

import asyncio
import json
import subprocess
import sys
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import numpy as np
import pytest

from controller.planning.respond import respond_in_full
from coordinator.daemon import Coordinator
from coordinator.feeder.flow import TOLERANCE_PU
from coordinator.settings.file import FeederFile
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus
from drivers.mqtt.coordination import Award, Bid, Offer, RollCall, Status
from stationd.studies.coordination_case import built_in_case, read_case
from tests.controller.services.coordination.support import band_in_force
from tests.coordinator.rig import (
    DEFAULT_KW,
    MIDNIGHT,
    CaseStation,
    SteppedClock,
    caps_kw,
    coordinator_of,
    excess_pu,
    feeder_keys,
)
from tests.drivers.mqtt.network import BadNetwork, Mosquitto
from tests.drivers.mqtt.support import broker, client, running
from tests.support import until

PATIENCE_S = 60


@pytest.fixture(scope="module")
def case():
    """Three stations at the far end of the feeder, which they could overload in any slot."""
    whole = built_in_case(1).moved_to([18, 17, 16, 33])
    stations = tuple(one.model_copy(update={"vehicles": one.vehicles[::3]}) for one in whole.stations[:3])
    return whole.model_copy(update={"stations": stations})


@pytest.fixture
def clock():
    return SteppedClock()


def heard(coordinator):
    outcome = coordinator.outcome
    return {name for name, one in outcome.stations.items() if one.heard} if outcome else set()


async def agreed(coordinator, stations):
    def settled():
        known = coordinator.registry.stations
        return heard(coordinator) == {one.id for one in stations} and all(
            one.band.award and one.band.award == known[one.id].award for one in stations
        )

    await until(settled, PATIENCE_S)


@asynccontextmanager
async def always_safe(case, stations):
    """Checks the bands in force together, each time that any station's changes."""
    seen = []
    for one in stations:

        def set_caps(source, caps, original=one.station.set_caps):
            original(source, caps)
            seen.append(excess_pu(case, caps_kw(case, stations)))

        one.station.set_caps = set_caps
    yield
    assert seen
    assert max(seen) <= 2 * TOLERANCE_PU


async def test_separate_processes_reach_the_central_optimum(cases_dir, tmp_path, clock):
    path, optimum = cases_dir / "feeder-easy.json", 5030.95
    case = read_case(path)
    keys = feeder_keys(case, tmp_path, reply_timeout_s=30)
    coordinator = Coordinator(FeederFile(**keys, broker={"listen": "127.0.0.1:0"}), clock)
    async with running(coordinator), AsyncExitStack() as stack:
        await coordinator.listening.wait()
        for index in range(len(case.stations)):
            arguments = [
                "-m",
                "tests.coordinator.rig",
                path,
                str(index),
                str(coordinator.bus.settings.broker),
            ]
            process = await asyncio.create_subprocess_exec(
                sys.executable, *arguments, cwd=Path(__file__).parents[2], stdout=subprocess.DEVNULL
            )
            stack.push_async_callback(process.wait)
            stack.callback(process.kill)
        await until(lambda: len(heard(coordinator)) == len(case.stations), PATIENCE_S)
        outcome = coordinator.outcome
    cost = sum(case.market().costs(outcome.flow))
    for entry in case.stations:
        allocation = outcome.stations[entry.id]
        held = respond_in_full(
            case.problem(entry), allocation.price_per_kwh, allocation.import_kw, np.ones(24)
        )
        cost += entry.battery.wear_per_kwh * (held.charge_kw + held.discharge_kw).sum()
    print(f"{cost:.2f} against {optimum:.2f}, in {outcome.rounds} rounds")
    assert outcome.converged
    assert cost == pytest.approx(optimum, rel=2e-4)


async def test_bands_stay_safe_together_on_a_bad_network_while_stations_join(case, tmp_path, clock):
    async with broker() as mqtt, BadNetwork(mqtt.broker, 0.2, 0.3, 0.2) as network:
        coordinator = coordinator_of(case, tmp_path, mqtt, clock, reply_timeout_s=2)
        stations = [CaseStation(case, index, network.settings, clock) for index in range(3)]
        async with always_safe(case, stations), running(coordinator, stations[0]):
            await agreed(coordinator, stations[:1])
            alone_kw = np.array(caps_kw(case, stations)[0])
            async with running(*stations[1:]):
                await agreed(coordinator, stations)
                together_kw = np.array(caps_kw(case, stations))
    assert coordinator.outcome.converged
    assert network.dropped > 10
    # The old band of the first station and the new bands of the others would not have been safe together.
    assert excess_pu(case, [alone_kw, *together_kw[1:]]) > 0.001
    assert all(b"CS" not in packet[packet.index(b"{") :] for packet in network.passed)


async def test_nobody_is_raised_into_a_band_that_was_not_given_up(case, tmp_path, clock):
    async with broker() as mqtt, BadNetwork(mqtt.broker) as network:
        coordinator = coordinator_of(case, tmp_path, mqtt, clock, reply_timeout_s=1)
        first, second = CaseStation(case, 0, network.settings, clock), CaseStation(case, 1, mqtt, clock)
        async with always_safe(case, [first, second]), running(coordinator, first):
            await agreed(coordinator, [first])
            network.blocks = lambda packet: b"down/award" in packet
            async with running(second):
                await agreed(coordinator, [second])
                assert "has not acknowledged" in coordinator.alarms["station:CS1"]
                squeezed_kw = second.import_cap_kw(MIDNIGHT + 19 * 3600)
                network.blocks = lambda packet: False
                await agreed(coordinator, [first, second])
                assert second.import_cap_kw(MIDNIGHT + 19 * 3600) > squeezed_kw + 5


@pytest.mark.parametrize("records", ["kept", "lost"])
async def test_a_restart_in_mid_run_forgets_no_band(records, case, tmp_path, clock):
    async with broker() as mqtt, BadNetwork(mqtt.broker) as network:
        first, second = CaseStation(case, 0, network.settings, clock), CaseStation(case, 1, mqtt, clock)
        before = coordinator_of(case, tmp_path, mqtt, clock)
        async with always_safe(case, [first, second]), running(first):
            async with running(before):
                await agreed(before, [first])
                network.passed.clear()
                # From here on the first station answers no offer. If the records are kept, it says nothing.
                network.blocks = lambda packet: (
                    b"up/bid" in packet or (records == "kept" and b"/up/" in packet)
                )
                before.run_now()
                await until(lambda: any(b"down/offer" in packet for packet in network.passed))
            if records == "lost":
                before.settlement.path.unlink()
            after = coordinator_of(case, tmp_path, mqtt, clock, reply_timeout_s=0.5)
            async with running(after):
                await until(lambda: records == "kept" or after.registry.ready())
                async with running(second):
                    await agreed(after, [second])
                    network.blocks = lambda packet: False
                    after.run_now()
                    await agreed(after, [first, second])


async def test_a_station_that_sends_nonsense_is_left_out(case, tmp_path, clock):
    async with broker() as mqtt, client(mqtt, "liar") as liar:

        def lie(offer, _):
            for import_kw in ([1.0] * 3, [1e8] * 24):
                liar.publish(
                    topics.up("CS3", "bid"), Bid(run=offer.run, round=offer.round, import_kw=import_kw)
                )
            liar.publish(topics.up("CS3", "bid"), Bid(run="another", round=offer.round, import_kw=[0] * 24))
            liar.publish(topics.up("CS3", "bid"), b"\x00{")

        liar.listen(topics.down("CS3", "offer"), Offer, lie)
        coordinator = coordinator_of(case, tmp_path, mqtt, clock, reply_timeout_s=0.5)
        status = Status(sent=MIDNIGHT, holds=0, default_import_kw=20, default_export_kw=0)
        liar.publish(topics.up("CS2", "status"), status, retain=True)
        await asyncio.sleep(0.1)
        station = CaseStation(case, 0, mqtt, clock)
        async with running(coordinator):
            await until(lambda: coordinator.bus.connected)
            liar.publish(topics.up("CS3", "status"), status)
            liar.publish(topics.up("CS3", "status"), status.model_copy(update={"holds": 2**53 - 1}))
            liar.publish(topics.up("stranger", "status"), status)
            liar.publish(topics.up("CS2", "status"), status.model_copy(update={"sent": 0.0}))
            async with running(station):
                await agreed(coordinator, [station])
                await until(lambda: coordinator.bus.refused >= 5)
    assert coordinator.outcome.converged
    assert (coordinator.outcome.stations["CS3"].import_kw == 20).all()
    assert "clock is off" in coordinator.alarms["station:CS2"]
    assert "falls back to 20 kW" in coordinator.alarms["station:CS3"]
    json.dumps(coordinator.status(), allow_nan=False)


def impostor(bus, name, import_kw):
    """A station that bids `import_kw(round)` in every slot, or nothing for None. Returns its awards."""
    awards = []

    def report():
        holds = awards[-1].serial if awards else 0
        bus.publish(
            topics.up(name, "status"),
            Status(sent=MIDNIGHT, holds=holds, default_import_kw=0, default_export_kw=0),
        )

    def bid(offer, _):
        if (power_kw := import_kw(offer.round)) is not None:
            bus.publish(
                topics.up(name, "bid"), Bid(run=offer.run, round=offer.round, import_kw=[power_kw] * 24)
            )

    bus.listen(topics.down(name, "offer"), Offer, bid)
    bus.listen(topics.down(name, "award"), Award, lambda award, _: (awards.append(award), report()))
    bus.listen(topics.down(name, "roll-call"), RollCall, lambda *_: report())
    return awards


async def test_a_run_ends_at_its_deadline_with_safe_bands(case, tmp_path, clock):
    async with broker() as mqtt:
        bus = Bus(mqtt, "slow")
        awards = impostor(bus, "CS1", lambda number: None if number else 300.0)
        coordinator = coordinator_of(case, tmp_path, mqtt, clock, deadline_s=2, reply_timeout_s=10)
        async with running(bus):
            await until(lambda: bus.connected)
            async with running(coordinator):
                await until(lambda: coordinator.runs)
    assert not coordinator.outcome.converged
    assert "without agreement" in coordinator.alarms["run"]
    assert "outside its limits" in coordinator.alarms["feeder"]
    assert excess_pu(case, [awards[-1].max_import_kw, *caps_kw(case, [])[1:]]) <= 2 * TOLERANCE_PU


async def test_erratic_bids_do_not_keep_the_others_from_agreeing(case, tmp_path, clock):
    async with broker() as mqtt:
        bus, station = Bus(mqtt, "erratic"), CaseStation(case, 1, mqtt, clock)
        awards = impostor(bus, "CS1", lambda number: number % 2 * 300.0)
        coordinator = coordinator_of(case, tmp_path, mqtt, clock)
        async with running(bus, station):
            await until(lambda: bus.connected and station.bus.connected)
            async with running(coordinator):
                await agreed(coordinator, [station])
    assert coordinator.outcome.converged
    assert not awards


async def test_a_station_that_dies_in_mid_run_is_budgeted_at_its_band(case, tmp_path, clock):
    async with broker() as mqtt, BadNetwork(mqtt.broker) as network:
        first, second = CaseStation(case, 0, network.settings, clock), CaseStation(case, 1, mqtt, clock)
        coordinator = coordinator_of(case, tmp_path, mqtt, clock, reply_timeout_s=1)
        async with always_safe(case, [first, second]), running(coordinator, first):
            await agreed(coordinator, [first])
            network.blocks = lambda packet: b"up/bid" in packet and b'"round":0' not in packet
            async with running(second):
                await agreed(coordinator, [second])
                held_kw = np.maximum(caps_kw(case, [first])[0], DEFAULT_KW)
    assert coordinator.outcome.stations["CS1"].import_kw == pytest.approx(held_kw)


async def test_a_day_with_mosquitto_from_day_ahead_to_expiry(case, tmp_path, clock):
    mosquitto = Mosquitto(tmp_path / "broker", "CS1")
    runs = {"day_ahead_at": "00:00", "band_minutes": 120}
    coordinator = coordinator_of(case, tmp_path, mosquitto.settings("coordinator"), clock, **runs)
    station = CaseStation(case, 0, mosquitto.settings("CS1"), clock)
    assert station.import_cap_kw(MIDNIGHT) == DEFAULT_KW
    async with mosquitto.running(), running(station):
        async with running(coordinator):
            await until(lambda: station.band.day_ahead and station.band.award, PATIENCE_S)
            assert station.band.day_ahead.edges[::24] == [MIDNIGHT + 86400, MIDNIGHT + 2 * 86400]
            assert coordinator.registry.stations["CS1"].envelope == station.envelope
            assert station.import_cap_kw(MIDNIGHT) > 100
            runs = coordinator.runs
            clock.set(MIDNIGHT + 3600)
            await until(lambda: coordinator.runs > runs, PATIENCE_S)
            assert station.band.award.expires == MIDNIGHT + 3 * 3600
        clock.set(MIDNIGHT + 3 * 3600)
        await until(lambda: "coordination" in station.station.alarms)
        status = {"band": band_in_force(station)}
    assert status["band"] == {"import_kw": 10, "export_kw": 10, "default": True, "expires": None}
    assert station.station.agreement.import_kw.at(MIDNIGHT + 86400) is None
    assert station.station.agreement.price_per_kwh.at(MIDNIGHT + 86400) > 0.05
    rows = list(coordinator.settlement.rows())
    assert sum(row.agreed_kwh is not None for row in rows) == 12
    assert sum(row.day_ahead_kwh is not None for row in rows) == 96
