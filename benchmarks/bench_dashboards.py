"""What twenty open dashboards add to the guard's tick-to-wire time at 200 chargers.

The daemon is real, with its planner. An import cap falls in small steps at random moments, so that each tick
must lower all 200 cars, and the time runs until the last of those limits is written to its socket. Dashboards
come and go every few steps. They and the chargers run in another process, and make the page's own requests.
"""

import asyncio
import json
import logging
import random
import statistics
import sys
import tempfile
import time
from asyncio.selector_events import _SelectorSocketTransport
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import httpx
from websockets.asyncio.client import connect

from benchmarks.harness import Result
from controller.site.limits import Cap, Cause, Reason
from drivers.clock import Clock, iso
from stationd.station.run import open_station
from stationd.station.sitefile import SiteFile
from tests.support import until

CHARGERS, DASHBOARDS, TOKEN = 200, 20, "benchmark"
BLOCKS, STEPS_PER_BLOCK, STEP_A = 24, 5, 0.2
#: Each path of the overview, and the seconds between its requests.
POLLS = {"status": 1, "plan": 5, "month": 20}


async def charger(port, name):
    async with connect(f"ws://127.0.0.1:{port}/{name}", subprotocols=["ocpp1.6"], proxy=None) as socket:
        replies, limit_a = asyncio.Queue(), 0.0

        async def listen():
            nonlocal limit_a
            async for text in socket:
                frame = json.loads(text)
                if frame[0] != 2:
                    replies.put_nowait(frame[2])
                    continue
                if profile := frame[3].get("csChargingProfiles"):
                    limit_a = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
                answer = [3, frame[1], {"status": "Accepted"}]
                await socket.send(json.dumps(answer if profile else [4, frame[1], "NotImplemented", "", {}]))

        async def call(action, **payload):
            await socket.send(json.dumps([2, str(random.random()), action, payload]))
            return await replies.get()

        listening = asyncio.create_task(listen())
        await call("BootNotification", chargePointVendor="Bench", chargePointModel="AC")
        began = await call(
            "StartTransaction", connectorId=1, idTag=name, meterStart=0, timestamp=iso(time.time())
        )
        await call("StatusNotification", connectorId=1, errorCode="NoError", status="Charging")
        while not listening.done():
            await asyncio.sleep(random.uniform(5, 15))
            samples = [
                {"measurand": "Current.Import", "phase": f"L{n}", "value": str(limit_a)} for n in (1, 2, 3)
            ]
            reading = {"timestamp": iso(time.time()), "sampledValue": samples}
            await call(
                "MeterValues", connectorId=1, transactionId=began["transactionId"], meterValue=[reading]
            )


async def poll(http, path, period_s, watching, served):
    await asyncio.sleep(random.uniform(0, period_s))
    while True:
        if watching.is_set():
            async with http.stream("GET", f"api/{path}") as response:
                response.raise_for_status()
                served.append(sum([len(chunk) async for chunk in response.aiter_raw()]))
        await asyncio.sleep(period_s)


async def outside(ocpp_port, url):
    """Each line on standard input opens or closes the dashboards. At its end, print how many answers came."""
    watching, served = asyncio.Event(), []
    headers, limits = {"Authorization": f"Bearer {TOKEN}"}, httpx.Limits(keepalive_expiry=4)
    async with httpx.AsyncClient(
        base_url=url, headers=headers, limits=limits, timeout=60, trust_env=False
    ) as http:
        jobs = [charger(ocpp_port, f"CP{number}") for number in range(CHARGERS)]
        jobs += [poll(http, *one, watching, served) for one in POLLS.items() for _ in range(DASHBOARDS)]
        running = asyncio.gather(*jobs)
        while line := await asyncio.to_thread(sys.stdin.readline):
            watching.set() if line.strip() == "True" else watching.clear()
        assert not running.done(), running.exception()
        print(len(served))
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running


def clocks():
    """The wall clock, and the same less this thread's waits for a free CPU, which other programs cause."""
    queued_ns, wall_s = int(Path("/proc/thread-self/schedstat").read_text().split()[1]), time.perf_counter()
    return wall_s, wall_s - queued_ns / 1e9


class Stopwatch:
    """Times the ticks that lower every car."""

    def __init__(self, station):
        self._freeze, station.freeze = station.freeze, self.freeze
        self._apply, station.apply = station.apply, self.apply
        self.laps, self._frozen, self._began, self._left = asyncio.Queue(), None, None, 0

    def freeze(self, now):
        self._frozen = clocks()
        return self._freeze(now)

    def apply(self, *arguments):
        commands = self._apply(*arguments)
        if sum(order.lease.urgent for order in commands.orders) == CHARGERS:
            self._began, self._left = self._frozen, CHARGERS
        return commands

    def written(self, data):
        if self._left and b"SetChargingProfile" in bytes(data):
            self._left -= 1
            if not self._left:
                self.laps.put_nowait([end - start for start, end in zip(self._began, clocks(), strict=True)])


def site_in(folder):
    return SiteFile(
        site={"id": "bench", "max_current_a": 32 * CHARGERS, "data_dir": folder},
        ocpp={"listen": "127.0.0.1:0", "free_vend": True},
        http={"listen": "127.0.0.1:0", "token": TOKEN},
        tariff={"price_per_kwh": 0.3},
        chargers=[{"id": f"CP{number}", "failsafe_current_a": 6} for number in range(CHARGERS)],
    )


async def measure(daemon, others, stopwatch):
    station, draw, laps, current_a = daemon.station, random.Random(1), {False: [], True: []}, 32.0
    await until(
        lambda: all(one.is_on and one.limit.current_a == 32 for one in station.connectors.values()), 90
    )
    for block in range(BLOCKS):
        watched = block % 4 in (1, 2)  # so that a drift favours neither side
        others.stdin.write(f"{watched}\n".encode())
        for _ in range(STEPS_PER_BLOCK):
            await asyncio.sleep(draw.uniform(0.7, 1.2))
            current_a -= STEP_A
            cap_kw = station.wiring.kw(3 * CHARGERS * (current_a + 1e-4))
            station.set_caps("bench", [Cap(0, 1e11, Reason(Cause.GRID_OPERATOR), cap_kw)])
            daemon.wake()
            try:
                laps[watched].append(await asyncio.wait_for(stopwatch.laps.get(), 2))
            except TimeoutError:
                continue  # a late reading kept some car out of this tick
    return laps


async def compare():
    with tempfile.TemporaryDirectory() as folder:
        async with open_station(site_in(folder), Clock(), simulate=False) as running:
            daemon, write = running.daemon, _SelectorSocketTransport.write
            stopwatch, pipe = Stopwatch(daemon.station), asyncio.subprocess.PIPE

            def timed_write(transport, data):
                write(transport, data)
                stopwatch.written(data)

            command = sys.executable, "-m", __spec__.name, str(daemon.chargers.port), running.url
            # Linux shares out CPU time by session, and real browsers take none of the daemon's share.
            others = await asyncio.create_subprocess_exec(
                *command, stdin=pipe, stdout=pipe, start_new_session=True
            )
            try:
                with patch.object(_SelectorSocketTransport, "write", timed_write):
                    laps = await measure(daemon, others, stopwatch)
            finally:
                others.stdin.close()
                answers = await others.stdout.read()
                await others.wait()
    assert int(answers) > DASHBOARDS * len(laps[True]) / 2, "the dashboards were not served"
    return laps


def run():
    with patch.object(logging.getLogger("drivers.alarms"), "disabled", True):
        laps = asyncio.run(compare())
    for column, what, average in (
        (1, "mean time on a free CPU", statistics.mean),
        (0, "median wall time", statistics.median),
    ):
        alone, watched = (1000 * average(lap[column] for lap in laps[side]) for side in (False, True))
        yield Result(
            f"Tick to wire at {CHARGERS} chargers with {DASHBOARDS} dashboards, {what}",
            f"{watched / alone - 1:+.1%} ({watched:.1f} ms against {alone:.1f} ms; "
            f"{len(laps[True])} and {len(laps[False])} ticks)",
            "under +10%",
            watched < 1.1 * alone,
        )


if __name__ == "__main__":
    asyncio.run(outside(*sys.argv[1:]))
