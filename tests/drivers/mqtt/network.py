"""A bad network and a real Mosquitto, both on loopback."""

import asyncio
import getpass
import random
import shutil
import subprocess
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from drivers.mqtt.settings import MqttSettings
from tests.support import free_port, until

DEPLOY = Path(__file__).parents[3] / "deploy" / "mosquitto"
PUBLISH = 3


async def read_packet(reader):
    packet, length, shift = await reader.readexactly(1), 0, 0
    while True:
        packet += await reader.readexactly(1)
        length, shift = length | (packet[-1] & 127) << shift, shift + 7
        if packet[-1] < 128:
            return packet + await reader.readexactly(length)


class BadNetwork:
    """A proxy that loses, repeats and delays published messages in both directions."""

    def __init__(self, broker, lost=0.0, repeated=0.0, delayed=0.0):
        self.broker, self.lost, self.repeated, self.delayed = broker, lost, repeated, delayed
        self.blocks = lambda packet: False
        self.passed, self.dropped = [], 0
        self._random, self._writers = random.Random(1), []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.settings = MqttSettings(broker=self._server.sockets[0].getsockname())
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.close()
        await asyncio.sleep(0.01)

    async def _serve(self, reader, writer):
        async def reach_broker():
            with suppress(OSError):
                return await asyncio.open_connection(*self.broker)

        try:
            far_reader, far_writer = await until(reach_broker)
        except (TimeoutError, asyncio.CancelledError):  # the test is over
            writer.close()
            return
        self._writers += [writer, far_writer]
        await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader, writer):
        def send(packet):
            if not writer.is_closing():
                writer.write(packet)

        with suppress(OSError, asyncio.IncompleteReadError):
            while packet := await read_packet(reader):
                if packet[0] >> 4 != PUBLISH:
                    send(packet)
                elif self.blocks(packet) or self._random.random() < self.lost:
                    self.dropped += 1
                else:
                    self.passed.append(packet)
                    for _ in range(1 + (self._random.random() < self.repeated)):
                        delay_s = self._random.uniform(0, 0.3) * (self._random.random() < self.delayed)
                        asyncio.get_running_loop().call_later(delay_s, send, packet)
        writer.close()


class Mosquitto:
    """Set up by the script in deploy/, with its configuration moved to a directory and to loopback."""

    def __init__(self, directory, *logins):
        self.program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if not (self.program and shutil.which("openssl")):
            pytest.skip("Mosquitto is not installed")
        self.directory, self.port = directory, free_port()
        command = [DEPLOY / "setup.sh", directory, "127.0.0.1", *logins]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        self.passwords = dict(line.split() for line in printed.splitlines())
        text = (DEPLOY / "mosquitto.conf").read_text().replace("/etc/mosquitto/stationd", str(directory))
        text = text.replace("listener 8883", f"listener {self.port} 127.0.0.1")
        (directory / "mosquitto.conf").write_text(f"{text}user {getpass.getuser()}\n")

    def keys(self, login):
        return {
            "broker": f"127.0.0.1:{self.port}",
            "ca_file": str(self.directory / "ca.pem"),
            "username": login,
            "password": self.passwords[login],
        }

    def settings(self, login, **changes):
        return MqttSettings(**self.keys(login) | changes)

    @asynccontextmanager
    async def running(self):
        async def listens():
            with suppress(OSError):
                (await asyncio.open_connection("127.0.0.1", self.port))[1].close()
                return True

        process = await asyncio.create_subprocess_exec(
            self.program, "-c", self.directory / "mosquitto.conf", stderr=subprocess.DEVNULL
        )
        try:
            await until(listens)
            yield self
        finally:
            process.kill()
            await process.wait()
