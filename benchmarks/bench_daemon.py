"""The daemon as a process under many chargers, and the guard's tick by itself."""

import asyncio
import gc
import logging
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

from benchmarks.charger_load import Load
from benchmarks.harness import Result, cpu_s
from controller.station.core import Station
from drivers.charger import Connected, Measured, Outcome, Outlet, Start
from drivers.clock import Now
from tests.faults.rig import MONDAY, Rig, site_of
from tests.stationd.commands.test_run import Site, child
from tests.support import free_port

INTERVAL_S = 10
TARIFF = """[tariff]
price_per_kwh = 0.2
demand_charge_per_kw = 9
periods = [{ from = "08:00", to = "18:00", price_per_kwh = 0.3 }]
"""


def megabytes(pid):
    process = psutil.Process(pid)
    return sum(one.memory_info().rss for one in (process, *process.children(recursive=True))) / 1e6


async def against_the_daemon(count, more, scenario):
    load = Load(count, INTERVAL_S)
    with tempfile.TemporaryDirectory() as folder:
        async with await asyncio.start_server(load.meter, "127.0.0.1", 0) as meter:
            address = f"127.0.0.1:{meter.sockets[0].getsockname()[1]}"
            more += f'[meter]\naddress = "{address}"\nprofile = "sdm630"\nworst_case_load_kw = {count * 3}\n'
            site = Site(
                Path(folder), 0, more + "".join(f'[[chargers]]\nid = "CP{n}"\n' for n in range(count))
            )
            site.path.write_text(site.path.read_text().replace("a = 40", f"a = {count * 12}"))
            async with site.daemon(stderr=-3) as daemon, load.running(f"ws://127.0.0.1:{site.ocpp_port}"):
                return await scenario(load, daemon)


async def reply_p99_ms(load, seconds):
    await asyncio.sleep(3 * INTERVAL_S)
    load.replies_s.clear()
    await asyncio.sleep(seconds)
    assert len(load.replies_s) > 0.9 * load.count * (seconds // INTERVAL_S)
    return 1000 * np.percentile(load.replies_s, 99)


async def replies_and_reduction(load, _):
    p99_ms = await reply_p99_ms(load, 70)  # longer than a lease's renewal
    load.lowered.clear()
    load.building_a = load.count * 4
    await asyncio.sleep(5)
    after = [at - load.step_read for at in load.lowered if at > load.step_read]
    return p99_ms, after[0], after[min(len(after), load.count) - 1]


async def memory(load, daemon):
    most = 0
    for _ in range(5 * INTERVAL_S):
        await asyncio.sleep(1)
        most = max(most, megabytes(daemon.pid))
    return most


async def baseline():
    port, load = free_port(), Load(1000, INTERVAL_S)
    script = f"import asyncio, benchmarks.charger_load as load; asyncio.run(load.bare_server({port}, 90))"
    async with child(sys.executable, "-c", script) as server:
        await asyncio.sleep(3)
        async with load.running(f"ws://127.0.0.1:{port}"):
            return await reply_p99_ms(load, 20), megabytes(server.pid)


def tick_s(count):
    circuits = [{"id": f"C{n}", "max_current_a": 63 + 50 * (n % 3)} for n in range(count // 10)]
    chargers = [{"circuit": f"C{n // 10}"} for n in range(count)]
    station = Station(site_of(chargers, circuits=circuits, site={"max_current_a": count * 9}), Now(MONDAY, 0))
    for name in station.fleet.chargers:
        station.fleet.notify(Connected(name, "1.6"), Now(MONDAY, 0))
        station.fleet.start(Start(Outlet(name, 1), "TAG", 0, "", None), Now(MONDAY, 0))
    for second in range(10):
        now = Now(MONDAY + second, second)
        for order in station.tick(now).orders:
            station.answered(order, Outcome.ACCEPTED, now)
            currents_a = (order.lease.steps[0].current_a,) * 3
            station.fleet.notify(Measured(order.lease.outlet, currents_a=currents_a), now)
    return cpu_s(lambda: station.tick(now), 20)


def week_mb():
    """The controller's and the planner's memory after each day, with 50 chargers in virtual time."""
    sections = {"ocpp": {"lease_s": 3600, "meter_interval_s": 60}, "planner": {"interval_s": 900}}
    tariff = {"price_per_kwh": 0.2, "demand_charge_per_kw": 9}
    site = site_of(
        50, site={"max_current_a": 300}, simulation={"arrivals_per_day": 1}, tariff=tariff, **sections
    )
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(site, Path(folder, "ledger"), planning=True)
        rig.on_step = lambda _: rig.orders.clear()
        for _ in range(7):
            rig.run(86_400)
            gc.collect()
            yield psutil.Process().memory_info().rss / 1e6


def run():
    logging.disable(logging.WARNING)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    small, large = tick_s(100), tick_s(1000)
    measured = f"{large / small:.1f} times ({large * 1000:.0f} ms against {small * 1000:.1f} ms)"
    yield Result("Guard tick, 1,000 chargers against 100", measured, "at most 15", large <= 15 * small)

    bare_ms, bare_mb = asyncio.run(baseline())
    p99_ms, first_s, last_s = asyncio.run(against_the_daemon(1000, "", replies_and_reduction))
    measured = f"{p99_ms:.0f} ms, {p99_ms / bare_ms:.0f} times a bare WebSocket server's"
    yield Result("Reply p99, 1,000 chargers reporting every 10 s", measured, "under 100 ms", p99_ms < 100)
    measured = f"first {first_s:.2f} s, last {last_s:.2f} s"
    yield Result("Overload reading to reductions at those 1,000", measured, "within 1 s", last_s <= 1)

    for count, most_mb in ((50, 250), (500, 500)):
        used_mb = asyncio.run(against_the_daemon(count, TARIFF, memory))
        measured = f"{used_mb:.0f} MB, {used_mb / bare_mb:.1f} times the bare server"
        yield Result(
            f"Daemon and workers, {count} chargers", measured, f"under {most_mb} MB", used_mb < most_mb
        )

    first, *_, last = week_mb()
    measured = f"{last / first:.3f} times ({last - first:+.1f} MB)"
    yield Result("Memory after a simulated week against a day", measured, "flat (1.05)", last <= 1.05 * first)
