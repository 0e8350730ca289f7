"""Many light OCPP 1.6 chargers and a meter on loopback, to put load on a daemon."""

import asyncio
import contextlib
import json
import random
import struct
import time
from datetime import UTC, datetime

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve


class Load:
    def __init__(self, count, interval_s):
        self.count, self.interval_s = count, interval_s
        self.limits_a = {}
        self.replies_s = []
        self.lowered = []  # when each reduction arrived
        self.building_a = 0.0
        self.step_read = None  # when the meter first showed the building's load

    async def charger(self, url, number):
        draw, waiting = random.Random(number), {}
        await asyncio.sleep(draw.uniform(0, self.interval_s))
        async with connect(
            f"{url}/CP{number}", subprotocols=["ocpp1.6"], compression=None, proxy=None
        ) as link:

            async def call(action, payload):
                waiting["reply"] = asyncio.get_running_loop().create_future()
                began = time.perf_counter()
                await link.send(json.dumps([2, str(draw.random()), action, payload]))
                reply = await waiting["reply"]
                self.replies_s.append(time.perf_counter() - began)
                return reply

            listening = asyncio.create_task(self._listen(link, number, waiting))
            try:
                await call("BootNotification", {"chargePointVendor": "Acme", "chargePointModel": "A1"})
                start = {"connectorId": 1, "idTag": f"T{number}", "meterStart": 0, "timestamp": _stamp()}
                session = {
                    "connectorId": 1,
                    "transactionId": (await call("StartTransaction", start))["transactionId"],
                }
                self.limits_a.setdefault(number, 6)
                while True:
                    await call("MeterValues", session | {"meterValue": [self._reading(number)]})
                    await asyncio.sleep(self.interval_s)
            finally:
                listening.cancel()

    async def _listen(self, link, number, waiting):
        async for text in link:
            frame = json.loads(text)
            if frame[0] != 2:
                waiting["reply"].set_result(frame[2])
                continue
            profile = frame[3].get("csChargingProfiles", {})
            if profile.get("chargingProfilePurpose") == "TxProfile":
                limit_a = profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
                if limit_a < self.limits_a.get(number, 0):
                    self.lowered.append(time.perf_counter())
                self.limits_a[number] = limit_a
            await link.send(
                json.dumps([3, frame[1], {} if frame[2] == "GetConfiguration" else {"status": "Accepted"}])
            )

    def _reading(self, number):
        current_a = self.limits_a[number]
        samples = [{"value": str(current_a * 690), "measurand": "Power.Active.Import"}]
        for measurand, value in (
            ("Current.Import", current_a),
            ("Voltage", 230),
            ("Current.Offered", current_a),
        ):
            samples += [{"value": str(value), "measurand": measurand, "phase": f"L{n}"} for n in (1, 2, 3)]
        return {"timestamp": _stamp(), "sampledValue": samples}

    async def meter(self, reader, writer):
        """An Eastron SDM630 that sees the chargers and the building."""
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError), contextlib.closing(writer):
            while True:
                serial, _, _, unit, function, first, count = struct.unpack(
                    ">HHHBBHH", await reader.readexactly(12)
                )
                current_a = sum(self.limits_a.values()) + self.building_a
                if self.building_a and self.step_read is None:
                    self.step_read = time.perf_counter()
                values = [230 + random.random()] * 3 + [current_a] * 3 + [current_a * 230] * 3 + [0] * 60
                values[26] = current_a * 690
                data = struct.pack(f">{len(values)}f", *values)[2 * first : 2 * (first + count)]
                writer.write(
                    struct.pack(">HHHBBB", serial, 0, len(data) + 3, unit, function, len(data)) + data
                )

    @contextlib.asynccontextmanager
    async def running(self, url):
        tasks = [asyncio.create_task(self.charger(url, number)) for number in range(self.count)]
        try:
            yield
            for task in tasks:
                if task.done():
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def _stamp():
    return datetime.now(UTC).isoformat(timespec="milliseconds")


async def bare_server(port, seconds):
    """The baseline: answers every call, and does nothing else."""

    async def answer(link):
        async for text in link:
            await link.send(json.dumps([3, json.loads(text)[1], {"transactionId": 1}]))

    async with serve(answer, "127.0.0.1", port, subprotocols=["ocpp1.6"], compression=None):
        await asyncio.sleep(seconds)
