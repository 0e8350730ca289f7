"""Small things that many tests need."""

import asyncio
import inspect
import socket
import subprocess
import sys


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def stationd(*arguments, timeout=200, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "stationd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)


async def until(condition, timeout=30):
    """Wait for something that happens over a real socket, and return the condition's first true value."""
    async with asyncio.timeout(timeout):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(0.02)
