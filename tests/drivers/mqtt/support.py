"""Running services for the length of a test."""

import asyncio
from contextlib import asynccontextmanager

from drivers.mqtt.broker import embedded_broker
from drivers.mqtt.bus import Bus
from drivers.mqtt.settings import BrokerSettings
from tests.support import until


def broker(port=0, **keys):
    return embedded_broker(BrokerSettings(listen=f"127.0.0.1:{port}", **keys))


@asynccontextmanager
async def running(*services):
    tasks = [asyncio.create_task(service.run()) for service in services]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


@asynccontextmanager
async def client(settings, name, *filters):
    """A connected bus, whose `heard` lists all that arrives on the filters."""
    bus = Bus(settings, name)
    bus.heard = []
    for topic_filter in filters:
        bus.subscribe(topic_filter, bus.heard.append)
    async with running(bus):
        await until(lambda: bus.connected)
        yield bus
