"""Wrong meters, chargers, cars and wiring: from the site file, and over real sockets."""

import asyncio

import pytest

from drivers.clock import Clock
from sim_hardware.ocpp.schedules import parse_time
from sim_hardware.site.errors import ChargerErrors, MeterErrors
from sim_hardware.site.settings import SimulatedCharger, SimulatedMeter, Simulation
from sim_hardware.world.core import World
from stationd.station.hardware import Hardware, plant_of
from tests.sim_hardware.modbus.test_server import HandClock, scan
from tests.sim_hardware.ocpp.test_contract import begun, ended
from tests.sim_hardware.rig import EMPTY, NOON, big_car, central, running, site_file
from tests.support import until

METER = {"worst_case_load_kw": 0}
VERSIONS = ["1.6", "2.0.1"]


def site_with(**simulation):
    circuits = [{"id": "hall", "max_current_a": 32, "meter": {}}, {"id": "bare", "max_current_a": 32}]
    return site_file(meter=METER, circuits=circuits, chargers=[{"id": "A"}], simulation=simulation)


def world_with(**simulation):
    site = site_with(**simulation)
    return World(plant_of(site), site.simulation, NOON)


def test_by_default_nothing_is_wrong():
    assert (SimulatedMeter().errors, SimulatedCharger().errors) == (MeterErrors(), ChargerErrors())


def test_the_file_sets_errors_and_the_real_wiring():
    world = world_with(
        meters={"circuit:hall": {"delay_s": 4, "scale": [1, 2, 1], "reversed_phases": ["L3"]}},
        chargers={"A": {"wiring": ["L3", "L1", "L2"], "draw_offset_a": 1}},
        **EMPTY,
    )
    assert world.meters["circuit:hall"].errors == MeterErrors(4, scale=(1, 2, 1), reversed_phases={2})
    world.connectors[0].plug(big_car(phases=1, max_kw=11))
    world.advance(NOON + 5)
    assert world.meters["meter"].read().currents_a == pytest.approx((0, 0, 33))


def test_odd_cars_are_a_share_of_the_same_arrivals():
    cars = {"odd_share": 0.3, "offset_a": [1, 3], "sleeps_after_s": [60, 600], "preheat_before_s": [600, 900]}
    plain, mixed = (world_with(pattern="public", cars=one) for one in ({}, cars))
    for world in (plain, mixed):
        world.advance(NOON + 40 * 86400)
    assert [(one.started, one.tag, one.wanted_kwh) for one in plain.sessions] == [
        (one.started, one.tag, one.wanted_kwh) for one in mixed.sessions
    ]
    odd = [one.car for one in mixed.sessions if one.car.offset_a]
    assert 0.2 < len(odd) / len(mixed.sessions) < 0.4
    assert len({car.offset_a for car in odd}) == len(odd)
    assert all(1 <= car.offset_a <= 3 and 600 <= car.departure - car.preheat_at <= 900 for car in odd)


@pytest.mark.parametrize(
    ("simulation", "cause"),
    [
        ({"meters": {"circuit:bare": {}}}, "there is no meter 'circuit:bare'"),
        ({"meters": {"meter": {"delay_s": -1}}}, "delay_s"),
        ({"meters": {"meter": {"scale": [1, 1]}}}, "scale"),
        ({"meters": {"meter": {"reversed_phases": [0]}}}, "'L1', 'L2' or 'L3'"),
        ({"chargers": {"A": {"spike_share": 2}}}, "spike_share"),
        ({"chargers": {"A": {"wiring": ["L1", "L1", "L2"]}}}, "A.wiring: must name 3 different phases"),
        ({"chargers": {"A": {"wiring": []}}}, "A.wiring: must name 3 different phases"),
        ({"cars": {"offset_a": [3, 1]}}, "with the lower one first"),
        ({"cars": {"preheat_kw": [1, 3]}}, "need preheat_before_s"),
    ],
)
def test_bad_settings_are_refused(simulation, cause):
    with pytest.raises(ValueError, match=cause):
        site_with(**simulation)


def test_real_wiring_needs_phases_that_the_site_has():
    with pytest.raises(ValueError, match="wiring: the site has only L1"):
        site_file(
            site={"id": "test", "max_current_a": 40, "phases": 1},
            chargers=[{"id": "A", "phases": 1}],
            simulation={"chargers": {"A": {"wiring": ["L2"]}}},
        )


async def test_a_reload_replaces_the_errors_or_changes_nothing():
    hardware = Hardware(site_with(meters={"meter": {"frozen": True}}, **EMPTY), Clock(), everything=True)
    await hardware.start()
    await hardware.close()
    meter, charger = hardware.world.meters["meter"], hardware.world.chargers["A"]
    with pytest.raises(ValueError, match="there is no meter 'pv'"):
        hardware.apply_faults(Simulation(meters={"pv": {}}))
    assert meter.errors.frozen
    hardware.apply_faults(Simulation(chargers={"A": {"switch_s": 5, "powered": False}}))
    assert (meter.errors, charger.errors, charger.powered) == (
        MeterErrors(),
        ChargerErrors(switch_s=5),
        False,
    )


async def test_modbus_serves_a_late_slow_noisy_and_miswired_meter():
    errors = {"delay_s": 100, "refresh_s": 30, "noise_a": 0.1, "scale": [2, 1, 1], "reversed_phases": ["L2"]}
    clock = HandClock(start_utc=NOON)
    async with running(site_file(meter=METER, simulation={"meters": {"meter": errors}}), clock=clock) as (
        hardware,
        site,
    ):

        async def read_after(seconds):
            clock.move(seconds)
            model = (await scan(site.meter))[203]
            return [model.points[name].cvalue for name in ("AphA", "AphB", "AphC", "PhVphA", "PhVphB", "W")]

        clock.move(1)
        hardware.set_extra_load(6.9)
        assert (await read_after(99))[:3] == pytest.approx([0, 0, 0], abs=0.11)
        shown = await read_after(31)
        assert shown[:3] == pytest.approx([20, -10, 10], abs=0.11)
        assert shown[3:5] != [230, 230]
        assert await read_after(0.01) == shown != await read_after(30)


def readings(peer):
    """Each periodic reading as its time, and its values by (measurand, phase)."""
    return [
        (parse_time(one["timestamp"]), {(v["measurand"], v.get("phase")): float(v["value"]) for v in values})
        for _, payload in peer.calls
        for one in payload.get("meterValue", ())
        if (values := one["sampledValue"])[0]["context"] == "Sample.Periodic"
    ]


async def next_readings(peer, count):
    """Leaves out one that may have been on its way."""
    first = len(readings(peer)) + 1
    await until(lambda: len(readings(peer)) >= first + count)
    return readings(peer)[first : first + count]


async def remote_start(peer):
    if peer.version == "1.6":
        return await peer.status("RemoteStartTransaction", connectorId=1, idTag="REMOTE")
    token = {"idToken": "REMOTE", "type": "Central"}
    return await peer.status("RequestStartTransaction", evseId=1, remoteStartId=1, idToken=token)


@pytest.mark.parametrize("version", VERSIONS)
async def test_ocpp_carries_wrong_readings_and_a_true_stop(version):
    own = {"quirks": ["labels_by_grid_phase"], "wiring": ["L2"], "report_scale": 1.5}
    async with central(version, simulation={"chargers": {"CP1": own}}, phases=1) as peer:
        await peer.commission()
        await peer.charge(big_car(phases=1))
        peer.client.charger.set_errors(frozen=True)
        (earlier, first), (later, second) = await next_readings(peer, 2)
        assert (first[("Current.Import", "L2")], first[("Power.Active.Import", None)]) == (24, 5520)
        register = ("Energy.Active.Import.Register", None)
        assert (later > earlier, second[register]) == (True, first[register])
        peer.hardware.set_quirk("CP1", "energy_only")
        ((_, values),) = await next_readings(peer, 1)
        assert values == {register: round(first[register])}
        peer.client.charger.set_errors(replay_share=1)
        ((replayed, _),) = await next_readings(peer, 1)
        assert [at for at, _ in readings(peer)].count(replayed) > 1
        peer.hardware.unplug("CP1", 1)
        await until(lambda: ended(peer))
        stop = ended(peer)[0]
        stop_wh = stop["meterStop"] if version == "1.6" else stop["meterValue"][0]["sampledValue"][0]["value"]
        assert stop_wh == pytest.approx(peer.connector.register_kwh * 1000, abs=1)


@pytest.mark.parametrize("version", VERSIONS)
async def test_remote_starts_begin_a_session_and_mend_one_that_zero_ended(version):
    async with central(version, ["no_auto_start", "zero_ends_session"]) as peer:
        await peer.commission()
        peer.hardware.plug_in(energy_kwh=500, stay_h=20)
        await asyncio.sleep(0.3)
        assert (peer.connector.status, begun(peer)) == ("preparing", [])
        for count in (1, 2):
            assert await remote_start(peer) == "Accepted"
            await until(lambda: peer.connector.power_kw and peer.connector.session.transaction)
            assert await peer.limit(0) == "Accepted"
            await until(lambda count=count: len(ended(peer)) == count)


async def test_number_phases_switches_over_ocpp():
    async with central(simulation={"chargers": {"CP1": {"switch_s": 20}}}) as peer:
        await peer.commission()
        await peer.charge(big_car())
        for count, phases in enumerate((1, 3), 1):
            assert await peer.limit([{"startPeriod": 0, "limit": 10, "numberPhases": phases}]) == "Accepted"
            await peer.heard("StatusNotification", count, status="SuspendedEVSE")
            await until(lambda phases=phases: peer.connector.draw == pytest.approx((10, phases)))


async def test_after_a_power_cut_it_boots_again_in_the_same_transaction_without_its_limits():
    async with central(quirks=["loses_limits_in_power_cut"]) as peer:
        await peer.commission()
        await peer.charge(big_car())
        peer.hardware.live.touch().chargers["CP1"].set_power(False)
        await until(lambda: not peer.client.online)
        await peer.clock.sleep(70)
        assert (len(peer.sockets), peer.connector.power_kw) == (1, 0)
        peer.hardware.live.touch().chargers["CP1"].set_power(True)
        await peer.heard("BootNotification", 2)
        ((_, values),) = await next_readings(peer, 1)
        assert (values[("Current.Import", "L1")], len(begun(peer)), ended(peer)) == (32, 1, [])
