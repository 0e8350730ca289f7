"""Simulated chargers, a daemon process that gets killed, and a strict back office that comes and goes."""

import asyncio
import contextlib
import json
import random
import shutil
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import cycle, pairwise
from pathlib import Path

from drivers.clock import Clock
from stationd.station.hardware import Hardware
from stationd.station.sitefile import read_site
from tests.support import free_port, until

PEERS = Path(__file__).parents[3] / "peers"
CAN_RUN = bool(shutil.which("node")) and (PEERS / "node_modules" / "ocpp-rpc").is_dir()
BILLING = ("StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")
#: On each phase. The chargers are rated for 32 A each.
AMPS_PER_CHARGER = 8


@dataclass
class Outcome:
    sessions: int = 0
    energy_kwh: float = 0
    messages: int = 0
    repeats: int = 0
    remote_stops: int = 0
    limit_violations: int = 0
    peak_share: float = 0
    upsets: Counter = field(default_factory=Counter)
    problems: list = field(default_factory=list)


def site_text(chargers, backoffice_port):
    text = f"""
        [site]
        id = "relay"
        max_current_a = {AMPS_PER_CHARGER * chargers}
        [safety]
        min_on_s = 0
        min_off_s = 0
        [ocpp]
        listen = "127.0.0.1:{free_port()}"
        meter_interval_s = 1
        [http]
        listen = "127.0.0.1:0"
        [simulation]
        occupied_share = 0
        arrivals_per_day = 0
        [backoffice]
        url = "ws://127.0.0.1:{backoffice_port}/ocpp"
        offline = "all"
    """
    for number, version in zip(range(chargers), cycle(("1.6", "2.0.1", "1.6", "2.1")), strict=False):
        text += f"""
            [[chargers]]
            id = "CP{number}"
            [simulation.chargers.CP{number}]
            version = "{version}"
            [backoffice.chargers.CP{number}]
            id = "up-CP{number}"
            password = "{f"up-CP{number}"[::-1]}"
        """
    return text


class Campaign:
    def __init__(self, folder, seed):
        self.folder, self.draw = folder, random.Random(seed)
        self.lines, self.played, self.outcome = [], [], Outcome()
        self.backoffice = self.daemon = self.hardware = None

    def order(self, line):
        self.backoffice.stdin.write(f"{line}\n".encode())

    async def start_daemon(self):
        with (self.folder / "daemon.log").open("a") as log:
            command = (sys.executable, "-m", "stationd", "run", self.folder / "site.toml")
            self.daemon = await asyncio.create_subprocess_exec(*command, stdout=log, stderr=log)

    async def kill_daemon(self):
        if self.daemon and self.daemon.returncode is None:
            self.daemon.kill()
            await self.daemon.wait()

    async def all_online(self):
        await until(lambda: all(client.online for client in self.hardware.clients.values()), 120)

    async def upset(self, kind):
        self.outcome.upsets[kind] += 1
        if kind == "kills":
            await self.kill_daemon()
            await self.start_daemon()
            await self.all_online()
        elif kind == "outages":
            self.order("down")
            await asyncio.sleep(self.draw.uniform(1, 8))
            self.order("up")
        else:
            self.order("lose")

    async def upsets(self):
        """Outages and kills overlap at random."""

        async def repeat(kind, shortest_s, longest_s):
            await asyncio.sleep(self.draw.uniform(1, 3))
            while True:
                await self.upset(kind)
                await asyncio.sleep(self.draw.uniform(shortest_s, longest_s))

        await asyncio.gather(repeat("kills", 4, 14), repeat("outages", 3, 12), repeat("lost replies", 4, 10))

    async def drive(self, name, tags):
        connector = self.hardware.world.chargers[name].connectors[1]
        while tags:
            tag = tags.pop()
            while not connector.session:  # a kill can swallow the tag, and the driver then tries again
                if connector.car:
                    self.hardware.unplug(name, 1)
                self.hardware.plug_in(name, 1, tag, 40, 8)
                with contextlib.suppress(TimeoutError):
                    await until(lambda: connector.session, 8)
            self.played.append(connector.session)
            await asyncio.sleep(self.draw.uniform(4, 10))
            if self.draw.random() < 0.5:
                self.order(f"stop {tag}")
                await asyncio.sleep(1)
            self.hardware.unplug(name, 1)
            await asyncio.sleep(self.draw.uniform(0.1, 1))

    async def listen(self):
        async for line in self.backoffice.stdout:
            self.lines.append(json.loads(line))

    async def watch_current(self, limit_a):
        while True:
            drawn_a = sum(one.currents_a[0] for one in self.hardware.live.look().connectors)
            self.outcome.peak_share = max(self.outcome.peak_share, drawn_a / limit_a)
            await asyncio.sleep(0.05)

    def ends(self):
        return {
            (one["charger"], json.dumps(one["payload"]))
            for one in self.lines
            if not one.get("lost", True) and _reading(one)[0] == "stop"
        }

    async def play(self, sessions, chargers):
        pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
        self.backoffice = await asyncio.create_subprocess_exec("node", PEERS / "backoffice.js", **pipes)
        tasks = [asyncio.create_task(self.listen())]
        try:
            await until(lambda: self.lines, 60)
            (self.folder / "site.toml").write_text(site_text(chargers, self.lines[0]["port"]))
            self.hardware = Hardware(read_site(self.folder / "site.toml"), Clock(), everything=True)
            await self.hardware.start(standalone=True)
            await self.start_daemon()
            tasks.append(asyncio.create_task(self.hardware.run()))
            await until(lambda: all(one.profiles_received for one in self.hardware.clients.values()), 120)
            tasks.append(asyncio.create_task(self.watch_current(AMPS_PER_CHARGER * chargers)))
            tasks.append(upsets := asyncio.create_task(self.upsets()))
            tags = [f"TAG{number}" for number in range(sessions)]
            await asyncio.gather(*(self.drive(name, tags) for name in self.hardware.clients))
            upsets.cancel()
            await asyncio.wait([upsets])
            self.order("up")
            if self.daemon.returncode is not None:
                await self.start_daemon()
            with contextlib.suppress(TimeoutError):
                await until(lambda: len(self.ends()) >= sessions, 90)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self.kill_daemon()
            self.backoffice.stdin.close()
            await self.backoffice.wait()
        return self.audit()

    def audit(self):
        outcome, streams = self.outcome, defaultdict(list)
        outcome.problems += [one["failure"] for one in self.lines if "failure" in one]
        outcome.remote_stops = sum(one.get("status") == "Accepted" for one in self.lines)
        outcome.limit_violations = self.hardware.counters()["limit_violations"]
        for one in self.lines:
            if one.get("action") in BILLING:
                streams[one["charger"]].append(one)
        for name in self.hardware.clients:
            stream = self.without_retries(streams[f"up-{name}"])
            self.check_bills(name, [_reading(one) for one in stream])
        if "TAG" in (self.folder / "daemon.log").read_text():
            outcome.problems.append("a tag is in the daemon's log")
        return outcome

    def without_retries(self, stream):
        """A retry is identical, and follows at once on a message whose connection ended with it."""
        kept = stream[:1]
        for before, one in pairwise(stream):
            retry = one["payload"] == before["payload"] and one["connection"] != before["connection"]
            self.outcome.repeats += retry
            kept += [] if retry else [one]
        texts = Counter(json.dumps(one["payload"]) for one in kept)
        self.outcome.problems += [f"repeated: {text}" for text, times in texts.items() if times > 1]
        self.outcome.messages += len(kept)
        return kept

    def check_bills(self, name, readings):
        """Each session is a start, its readings and a stop, in that order and under one id."""
        bills, running = [], None
        for kind, transaction, register_wh in readings:
            if kind == "start" and running is None:
                running = transaction, register_wh
            elif transaction is not None and (kind == "start" or not running or transaction != running[0]):
                self.outcome.problems.append(f"{name}: a {kind} of {transaction} is out of place")
            elif kind == "stop":
                bills.append(register_wh - running[1])
                running = None
        truths = [one.energy_kwh * 1000 for one in self.played if one.outlet.charger == name]
        right = [bill for bill, truth in zip(bills, truths, strict=False) if abs(bill - truth) <= 1]
        if not len(right) == len(bills) == len(truths):
            self.outcome.problems.append(f"{name}: billed {bills} Wh for {truths}")
        self.outcome.sessions += len(right)
        self.outcome.energy_kwh += sum(right) / 1000


def _reading(line):
    """The message's kind, its transaction id and, for a start or a stop, the register in Wh."""
    action, payload = line["action"], line["payload"]
    if action == "StartTransaction":
        return "start", line["reply"]["transactionId"], payload["meterStart"]
    if action == "StopTransaction":
        return "stop", payload["transactionId"], payload["meterStop"]
    kind = {"Started": "start", "Ended": "stop"}.get(payload.get("eventType"), "reading")
    transaction = payload.get("transactionInfo", payload).get("transactionId")
    samples = payload["meterValue"][-1]["sampledValue"] if kind != "reading" else []
    registers = [one["value"] for one in samples if one.get("measurand") == "Energy.Active.Import.Register"]
    return kind, transaction, next(iter(registers), None)
