"""A coordinator with its broker and web server, and stations whose chargers the test plays."""

import asyncio
import contextlib

import httpx

from controller.services.reservations.link import BookingLink
from coordinator.daemon import Coordinator
from coordinator.settings.file import FeederFile
from coordinator.web.server import HttpServer
from drivers.mqtt.bus import Bus
from drivers.mqtt.settings import MqttSettings
from drivers.process import running
from tests.controller.services.reservations.rig import Rig
from tests.support import free_port, until

OPERATOR, DRIVER, OTHER, LINK = (
    f"{name}-0123456789abcdef" for name in ("operator", "driver", "other", "link")
)
#: 30 kWh, so half an hour at 60 kW, from right beside a station at 52.5, 13.4.
ASK = {"latitude": 52.5, "longitude": 13.4, "soc": 0.3, "target_soc": 0.8, "capacity_kwh": 60}


class Operator:
    def __init__(self, folder, clock, names=("north", "south"), **routing):
        self.clock, self.port, self.broker = clock, free_port(), f"127.0.0.1:{free_port()}"
        self.folder, self.names, self.url = folder, names, f"http://127.0.0.1:{self.port}"
        clients = [{"id": "driver", "token": DRIVER}, {"id": "other", "token": OTHER}]
        self.routing = {"price_per_kwh": 0.5, "surcharge_per_kwh": 0.2, "clients": clients, **routing}

    @contextlib.asynccontextmanager
    async def coordinator(self):
        data = {
            "feeder": {"network": "ieee33"},
            "broker": {"listen": self.broker},
            "http": {"listen": f"127.0.0.1:{self.port}", "token": OPERATOR},
            "routing": self.routing,
            "stations": [{"id": name, "bus": 2, "import_limit_kw": 1000} for name in self.names],
        }
        settings = FeederFile.model_validate(data, context={"directory": self.folder})
        self.daemon = Coordinator(settings, self.clock)
        headers = {"Authorization": f"Bearer {DRIVER}"}
        async with (
            running(self.daemon.run(HttpServer(self.daemon)), self.daemon.listening),
            httpx.AsyncClient(base_url=f"{self.url}/api/routing", headers=headers, timeout=60) as self.http,
        ):
            yield self
            assert not [key for key in self.daemon.alarms if key.startswith("service:")]
            assert self.daemon.bus.refused == 0

    @contextlib.asynccontextmanager
    async def station(self, name, latitude=52.5, **options):
        reservations = {"publish": True, "latitude": latitude, "longitude": 13.4}
        rig = Rig.make(
            self.clock, name=name, mqtt={"broker": self.broker}, reservations=reservations, **options
        )
        bus = Bus(MqttSettings(broker=self.broker), name)
        link = BookingLink(rig.reservations, rig.station, bus, self.clock, lambda: asyncio.sleep(0))
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(one.run()) for one in (bus, rig.reservations, link)]
            await until(lambda: name in self.daemon.routing.bookings.pool.stations)
            yield rig
            assert bus.refused == 0
            for task in tasks:
                task.cancel()

    async def ask(self, **changes):
        return await self.http.post("/offers", json=ASK | changes)

    async def book(self, **changes):
        offer = await self.ask(**changes)
        assert offer.status_code == 201, offer.text
        accepted = await self.http.post(f"/reservations/{offer.json()['id']}/accept")
        assert accepted.status_code == 200, accepted.text
        return accepted.json()

    async def when(self, reservation, test):
        """The reservation's status, once it passes `test` or has that state."""

        async def passing():
            status = (await self.http.get(f"/reservations/{reservation['id']}")).json()
            return (status["state"] == test if isinstance(test, str) else test(status)) and status

        return await until(passing)

    async def ledger(self):
        return (await self.http.get("/ledger", headers={"Authorization": f"Bearer {OPERATOR}"})).json()
