"""The daemon as a process, against chargers on another OCPP stack."""

import asyncio
import contextlib
import json
import shutil
import sys
from pathlib import Path

import httpx
import pytest

from tests.support import free_port, stationd, until

PEERS = Path(__file__).parents[2] / "peers"
needs_node = pytest.mark.skipif(
    not (shutil.which("node") and (PEERS / "node_modules").is_dir()), reason="ocpp-rpc is not installed"
)


class Site:
    def __init__(self, folder, chargers, more=""):
        self.path, self.ocpp_port, self.http_port = folder / "site.toml", free_port(), free_port()
        self.path.write_text(
            f'[site]\nid = "test"\nmax_current_a = 40\n'
            f'[ocpp]\nlisten = "127.0.0.1:{self.ocpp_port}"\nfree_vend = true\n'
            f'[http]\nlisten = "127.0.0.1:{self.http_port}"\ntoken = "secret"\n{more}'
            + "".join(f'[[chargers]]\nid = "CP{n + 1}"\n' for n in range(chargers))
        )

    async def get(self, route):
        async with httpx.AsyncClient(headers={"Authorization": "Bearer secret"}, trust_env=False) as client:
            with contextlib.suppress(httpx.TransportError):
                return (await client.get(f"http://127.0.0.1:{self.http_port}{route}")).json()

    @contextlib.asynccontextmanager
    async def daemon(self, *flags, **options):
        async with child(sys.executable, "-m", "stationd", "run", self.path, *flags, **options) as process:
            await until(lambda: self.get("/healthz"), 60)
            yield process

    @contextlib.asynccontextmanager
    async def car_park(self, count, versions):
        arguments = PEERS / "car_park.js", f"ws://127.0.0.1:{self.ocpp_port}/ocpp", str(count), versions
        async with child("node", *arguments, stdin=-1, stdout=-1) as process:
            yield CarPark(process)


class CarPark:
    def __init__(self, process):
        self.process = process

    async def watch(self, condition, lines=1):
        """The state once `condition` has held for so many lines in a row."""
        held = 0
        async with asyncio.timeout(60):
            while held < lines:
                state = json.loads(await self.process.stdout.readline())
                assert state["failures"] == []
                held = held + 1 if condition(state) else 0
        return state

    async def do(self, step):
        self.process.stdin.write(f"{step}\n".encode())
        return await self.watch(lambda state: step in state["done"])


@contextlib.asynccontextmanager
async def child(*command, **options):
    process = await asyncio.create_subprocess_exec(*command, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def shared_out(state):
    return 39 <= sum(state["now"]) <= 40.001


@needs_node
async def test_four_cars_share_forty_amperes_and_the_daemon_stops_cleanly(tmp_path):
    site = Site(tmp_path, 4)
    async with site.daemon() as daemon, site.car_park(4, "1.6") as park:
        await park.watch(lambda state: state["now"] == [10] * 4, lines=10)
        daemon.terminate()
        assert await daemon.wait() == 0


@needs_node
async def test_seven_cars_stay_within_the_fuse_after_a_kill_and_go_on_after_a_restart(tmp_path):
    site = Site(tmp_path, 7)
    async with site.daemon() as daemon, site.car_park(7, "1.6,2.0.1") as park:
        await park.watch(shared_out, lines=15)
        before = await site.get("/api/sessions")
        daemon.kill()
        orphaned = await park.watch(lambda _: True, lines=3)
        assert orphaned["most"] <= 40.001
        assert sorted(orphaned["last"]) == [0] + [6] * 6

        async with site.daemon():
            repeated = await park.do("repeat")
            assert all(len(set(ids)) <= 1 for ids in repeated["ids"])
            assert (await park.watch(shared_out, lines=15))["most"] <= 40.001
            after = await site.get("/api/sessions")
            assert [(one["charger"], one["started"], one["ended"]) for one in after] == [
                (one["charger"], one["started"], None) for one in before
            ]
            await park.do("stop")
            ended = await site.get("/api/sessions")
            assert [(one["ended"] is not None, one["energy_kwh"]) for one in ended] == [(True, 7)] * 7


async def test_simulated_hardware_charges_cars_in_a_ledger_of_its_own(tmp_path):
    site = Site(tmp_path, 4, "[meter]\nworst_case_load_kw = 5\n[battery]\ncapacity_kwh = 20\npower_kw = 5\n")
    async with site.daemon("--simulate"):

        async def charging():
            return any(one["energy_kwh"] > 0 for one in await site.get("/api/sessions"))

        await until(charging, 60)
        second = await asyncio.to_thread(stationd, "run", site.path, "--simulate")
    assert (second.returncode, "cannot listen" in second.stderr) == (2, True)
    assert not (tmp_path / "state" / "ledger.sqlite").exists()


def test_the_demo_moves_every_counter_and_breaks_no_limit(tmp_path):
    result = stationd("demo", "--seconds", 25, "--speed", 8, "--json", cwd=tmp_path)
    counters = json.loads(result.stdout)
    assert counters.pop("limit_violations") == 0
    assert set(counters) == {"delivered_kwh", "profiles_sent", "modbus_writes", "coordination_runs"}
    assert min(counters.values()) > 0
    assert list(tmp_path.iterdir()) == []
