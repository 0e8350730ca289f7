"""A daemon as systemd would start it."""

import contextlib
import os
import re
import socket
import subprocess
import sys
import time
import uuid

import httpx

from tests.support import free_port


class Service:
    def __init__(self, process, manager):
        self.process, self._manager = process, manager

    def hear(self):
        return self._manager.recv(4096).decode()


@contextlib.contextmanager
def service(*arguments):
    name = f"stationd-test-{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(90)
        command = [sys.executable, "-m", "stationd", *map(str, arguments)]
        with subprocess.Popen(command, env=os.environ | {"NOTIFY_SOCKET": f"@{name}"}) as process:
            try:
                yield Service(process, manager)
            finally:
                process.kill()


def on_free_port(text, section):
    """The file with that section's `listen` moved, and the port."""
    port = free_port()
    if f"\n[{section}]\n" not in text:
        text += f"\n[{section}]\n"
    return re.sub(
        rf"(?m)^\[{section}\]\n(listen.*\n)?", f'[{section}]\nlisten = "127.0.0.1:{port}"\n', text
    ), port


def charges_when_simulated(path):
    """Whether a site file, changed only in its ports, soon delivers energy under `run --simulate`."""
    text, port = on_free_port(on_free_port(path.read_text(), "ocpp")[0], "http")
    path.write_text(text)
    with service("run", path, "--simulate") as station:
        assert station.hear() == "READY=1"
        given = re.search(r'(?m)^token = "(.+)"', text)
        token = given[1] if given else next(path.parent.rglob("token")).read_text().strip()
        with httpx.Client(
            headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=60
        ) as client:
            for _ in range(300):
                if any(
                    one["energy_kwh"] for one in client.get(f"http://127.0.0.1:{port}/api/sessions").json()
                ):
                    return True
                time.sleep(0.3)
    return False
