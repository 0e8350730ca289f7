"""The simulator as a user meets it: from a site file, by its command, and under the station daemon."""

import asyncio
import json
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from drivers.charger import Measured, Outlet, Status, StatusChanged
from drivers.clock import Clock
from drivers.devices import BatteryReading
from drivers.errors import InputError
from sim_hardware.site.faults import Fault, Quirk
from sim_hardware.site.settings import SimulatedCars, SimulatedCharger, SimulatedMeter, Simulation
from sim_hardware.world.core import World
from stationd.station.hardware import Hardware, plant_of
from stationd.station.run import open_station
from tests.sim_hardware.rig import EMPTY, NOON, central, running, site_file
from tests.support import free_port, stationd, until

SITE = '[site]\nid = "test"\nmax_current_a = 63\n'


@pytest.mark.parametrize("hour", range(0, 24, 3))
def test_by_default_cars_charge_at_any_hour_and_load_stays_under_its_worst_case(hour):
    circuits = [
        {"id": "a", "max_current_a": 32, "worst_case_load_a": 8},
        {"id": "b", "parent": "a", "max_current_a": 32, "worst_case_load_a": 30},
    ]
    site = site_file(meter={"worst_case_load_kw": 10}, circuits=circuits, chargers=[{"id": "A"}])
    world = World(plant_of(site), site.simulation, NOON + hour * 3600)
    world.advance(world.now + 3)
    assert world.connectors[0].power_kw > 0
    for _ in range(180):
        world.advance(world.now + 60)
        assert 0 < world.site.power_kw - world.connectors[0].power_kw < 10
        assert 0 < max(world.circuits["a"].currents_a) < 8
    unmetered = plant_of(site_file(circuits=circuits))
    assert [unmetered.load_a, *(one.load_a for one in unmetered.circuits)] == [0, 0, 0]


async def test_a_real_devices_address_and_decoding_are_replaced():
    meter = {"worst_case_load_kw": 5, "serial_port": "/nonexistent", "profile": "sdm630", "invert": True}
    async with running(site_file(meter=meter)) as (_, site):
        assert (site.meter.profile, site.meter.serial_port, site.meter.invert) == ("sunspec", None, False)
        assert (site.meter.address.host, site.meter.simulated, site.meter.worst_case_load_kw) == (
            "127.0.0.1",
            True,
            5,
        )
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection(*site.meter.address)


async def test_in_the_loop_only_marked_parts_are_played_and_their_meter_sees_the_real_ones():
    given = site_file(
        ocpp={"listen": f"127.0.0.1:{free_port()}"},
        meter={"worst_case_load_kw": 0, "simulated": True},
        battery={"capacity_kwh": 10, "power_kw": 7, "address": "127.0.0.1:1502"},
        chargers=[{"id": "real", "wiring": ["L2", "L3", "L1"]}, {"id": "played", "simulated": True}],
        simulation=EMPTY,
    )
    async with running(given, everything=False) as (hardware, site):
        assert (list(hardware.clients), list(hardware.devices)) == (["played"], ["meter"])
        assert (site.battery, site.chargers) == (given.battery, given.chargers)
        hardware.mirror(Measured(Outlet("real", 1), currents_a=(16, 0, 0)))
        hardware.mirror(Measured(Outlet("played", 1), currents_a=(9, 9, 9)))
        hardware.mirror(BatteryReading(0, -0.69, 0.5))
        assert hardware.world.site.currents_a == pytest.approx([-1, 15, -1])
        hardware.mirror(StatusChanged(Outlet("real", 1), Status.AVAILABLE))
        assert hardware.world.site.currents_a == pytest.approx([-1, -1, -1])


async def test_controls_say_why_they_cannot_act():
    async with central() as peer:
        hardware = peer.hardware
        assert hardware.plug_in(energy_kwh=500, stay_h=20) == ("CP1", 1)
        assert peer.connector.car.wanted_kwh == pytest.approx(500)
        assert hardware.controls()["connectors"] == [{"charger": "CP1", "connector": 1, "plugged": True}]
        for act, cause in [
            (hardware.plug_in, "no simulated connector is free"),
            (lambda: hardware.plug_in("CP2"), "no simulated charger 'CP2'"),
            (lambda: hardware.plug_in(energy_kwh=float("nan")), "energy_kwh must be"),
            (lambda: hardware.unplug("CP1", 2), "no simulated connector 2"),
            (lambda: hardware.set_extra_load(5), "no simulated device 'meter'"),
            (lambda: hardware.set_meter_alive(False), "no simulated device 'meter'"),
            (lambda: hardware.set_quirk("CP1", "moody"), "moody"),
            (lambda: [hardware.unplug("CP1", 1) for _ in range(2)], "no car is plugged"),
        ]:
            with pytest.raises(ValueError, match=cause):
                act()


async def test_a_taken_port_is_bad_input():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site = site_file(meter={"worst_case_load_kw": 5, "address": f"127.0.0.1:{taken.getsockname()[1]}"})
        with pytest.raises(InputError, match="cannot listen on"):
            await Hardware(site, Clock(), everything=True).start(standalone=True)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"pv": {"rated_kw": 5}}, "pv.address: needed"),
        ({"pv": {"rated_kw": 5, "address": "0.0.0.0:0"}}, "needs --beyond-loopback"),
        ({"pv": {"rated_kw": 5, "address": "127.0.0.1:0", "invert": True}}, "pv.invert: leave it out"),
        ({"simulation": {"faults": {"pv": ["dead"]}}}, "there is no device 'pv'"),
        ({"pv": {"rated_kw": 5}, "simulation": {"faults": {"pv": ["reversed"]}}}, "faults.pv: can only be"),
    ],
)
async def test_what_cannot_be_played_is_refused(sections, cause):
    with pytest.raises(InputError, match=cause):
        await Hardware(site_file(**sections), Clock(), everything=True).start(standalone=True)


def test_an_unknown_charger_is_refused_in_the_file_and_on_a_reload():
    with pytest.raises(ValueError, match="there is no charger 'X'"):
        site_file(simulation={"chargers": {"X": {}}})
    with pytest.raises(ValueError, match="there is no charger 'X'"):
        Hardware(site_file(), Clock(), everything=True).apply_faults(Simulation(chargers={"X": {}}))


def test_the_command_exits_2_and_names_the_file(tmp_path):
    (path := tmp_path / "site.toml").write_text(SITE + "[pv]\nrated_kw = 5\n")
    result = stationd("simulate", path)
    assert (result.returncode, result.stderr) == (
        2,
        f"stationd: {path}: pv.address: needed, to know where to listen\n",
    )


def test_the_command_serves_the_files_address_and_takes_new_faults_on_sighup(tmp_path):
    port, path = free_port(), tmp_path / "site.toml"
    path.write_text(text := SITE + f'[meter]\nworst_case_load_kw = 5\naddress = "127.0.0.1:{port}"\n')
    read_marker, command = (
        bytes.fromhex("0001 0000 0006 01 03 9c40 0002"),
        ["simulate", path, "--seconds", "100", "--json"],
    )
    with subprocess.Popen(
        [sys.executable, "-m", "stationd", *command], stdout=-1, stderr=-1, text=True
    ) as process:
        try:
            assert f"meter: SunSpec on 127.0.0.1:{port}" in process.stderr.readline()
            process.stderr.readline()
            with socket.create_connection(("127.0.0.1", port), 30) as wire:
                wire.sendall(read_marker)
                assert wire.recv(99).endswith(b"SunS")
                for faults, said in (("dead", "are now as in"), ("odd", "stay as they were")):
                    path.write_text(text + f'[simulation.faults]\nmeter = ["{faults}"]\n')
                    process.send_signal(signal.SIGHUP)
                    assert said in process.stderr.readline()
                wire.settimeout(0.2)
                wire.sendall(read_marker)
                with pytest.raises(TimeoutError):
                    wire.recv(99)
        finally:
            process.terminate()
        assert json.loads(process.stdout.read())["limit_violations"] == 0
    assert process.returncode == 0


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
async def test_the_daemon_runs_on_it_in_every_version_over_tls_with_tags(tmp_path):
    pem = tmp_path / "station.pem"
    make = (
        f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=C -out {pem} -keyout {pem}"
    )
    assert await (await asyncio.create_subprocess_exec("openssl", *make.split(), stderr=-3)).wait() == 0
    site = site_file(
        site={"id": "test", "max_current_a": 40, "data_dir": tmp_path},
        http={"listen": f"127.0.0.1:{free_port()}"},
        ocpp={"listen": f"127.0.0.1:{free_port()}", "tags": ["CARD"], "tls_cert": pem, "tls_client_ca": pem},
        meter={"worst_case_load_kw": 5},
        battery={"capacity_kwh": 20, "power_kw": 5},
        pv={"rated_kw": 5},
        chargers=[
            {"id": "A", "password": "word"},
            {"id": "B", "version": "2.0.1"},
            {"id": "C", "version": "2.1"},
        ],
        simulation={"occupied_share": 1, "check_schemas": True, "chargers": {"C": {"certificate": pem}}},
    )
    async with open_station(site, Clock.accelerated(5, NOON), simulate=True) as station:
        hardware = station.hardware

        def leased(client):
            return any(one.purpose == "transaction" for one in client.charger.profiles.held)

        await until(lambda: all(map(leased, hardware.clients.values())), 60)
        await until(lambda: hardware.counters()["delivered_kwh"] and hardware.counters()["modbus_writes"], 60)
        assert [client.schema_errors for client in hardware.clients.values()] == [[], [], []]
        assert [session.tag for session in hardware.world.sessions] == ["CARD"] * 3


def test_the_manual_names_every_key_quirk_and_fault():
    page = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    names = [
        *Quirk,
        *Fault,
        *Simulation.model_fields.keys() - {"chargers", "faults", "meters", "cars"},
        *SimulatedCharger.model_fields,
        *SimulatedMeter.model_fields,
        *SimulatedCars.model_fields,
    ]
    assert [name for name in names if f"`{name}`" not in page] == []
