"""The server's CPU time per ten-sample meter message, beside the stock `ocpp` dispatcher's.

Both serve real WebSockets on loopback. The chargers run in another process, whose time does not count.
"""

import asyncio
import importlib
import json
import sys
import time
from contextlib import asynccontextmanager, suppress

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from benchmarks.harness import Result
from drivers.charger import Measured
from drivers.clock import Clock, iso
from drivers.ocpp.server import CentralSystem
from drivers.ocpp.settings import ChargerLink, OcppSettings

CHARGERS, MESSAGES, REPEATS = 10, 100, 3
SAMPLES = [
    ("Energy.Active.Import.Register", 15300, "Wh", None),
    ("Power.Active.Import", 11040, "W", None),
    ("Current.Offered", 16, "A", None),
    ("SoC", 55, "Percent", None),
    *(("Current.Import", 16, "A", phase) for phase in ("L1", "L2", "L3")),
    *(("Voltage", 230, "V", phase) for phase in ("L1-N", "L2-N", "L3-N")),
]


def message(version, number):
    now, samples = iso(time.time()), []
    for measurand, value, unit, phase in SAMPLES:
        sample = {"measurand": measurand, "context": "Sample.Periodic"} | ({"phase": phase} if phase else {})
        old, new = {"value": str(value), "unit": unit}, {"value": value, "unitOfMeasure": {"unit": unit}}
        samples.append(sample | (old if version == "1.6" else new))
    payload = {"meterValue": [{"timestamp": now, "sampledValue": samples}]}
    if version == "1.6":
        return [2, str(number), "MeterValues", payload | {"connectorId": 1, "transactionId": 41}]
    payload |= {"eventType": "Updated", "timestamp": now, "triggerReason": "MeterValuePeriodic"}
    payload |= {"seqNo": number, "evse": {"id": 1}, "transactionInfo": {"transactionId": "t"}}
    return [2, str(number), "TransactionEvent", payload]


async def chargers(port, version):
    async def one(name):
        async with connect(
            f"ws://127.0.0.1:{port}/{name}", subprotocols=[f"ocpp{version}"], proxy=None
        ) as socket:
            for number in range(MESSAGES):
                await socket.send(json.dumps(message(version, number)))
                while (reply := json.loads(await socket.recv()))[0] == 2:
                    await socket.send(json.dumps([4, reply[1], "NotImplemented", "", {}]))
                assert reply[0] == 3, reply

    await asyncio.gather(*(one(f"CP{n}") for n in range(CHARGERS)))


@asynccontextmanager
async def ours(version, handled):
    class Host:
        def notify(self, event):
            if isinstance(event, Measured) and event.power_kw:
                handled.append(None)

    links = [ChargerLink(id=f"CP{n}") for n in range(CHARGERS)]
    server = CentralSystem(OcppSettings(listen="127.0.0.1:0"), links, Host(), Clock())
    await server.start()
    yield server.port
    await server.close()


@asynccontextmanager
async def stock(version, handled):
    from ocpp.routing import on

    library = importlib.import_module(f"ocpp.v{version.replace('.', '')}")
    action = message(version, 0)[2]

    class Charger(library.ChargePoint):
        @on(action)
        def metered(self, **_):
            handled.append(None)
            return getattr(library.call_result, action)()

    async def handle(socket):
        with suppress(ConnectionClosed):
            await Charger("CP", socket).start()

    async with serve(handle, "127.0.0.1", 0, subprotocols=[f"ocpp{version}"], compression=None) as server:
        yield server.sockets[0].getsockname()[1]


async def cpu_ms(server, version):
    handled = []
    async with server(version, handled) as port:
        start = time.process_time()
        load = await asyncio.create_subprocess_exec(sys.executable, "-m", __spec__.name, str(port), version)
        assert await load.wait() == 0
        spent_s = time.process_time() - start
    assert len(handled) == CHARGERS * MESSAGES
    return 1000 * spent_s / len(handled)


def run():
    for version in ("1.6", "2.0.1", "2.1"):
        ours_ms, stock_ms = (
            min(asyncio.run(cpu_ms(server, version)) for _ in range(REPEATS)) for server in (ours, stock)
        )
        yield Result(
            f"CPU per OCPP {version} meter message, against the stock dispatcher",
            f"{ours_ms / stock_ms:.2f} ({ours_ms:.2f} ms against {stock_ms:.2f} ms)",
            "at most 1/3",
            ours_ms <= stock_ms / 3,
        )


if __name__ == "__main__":
    asyncio.run(chargers(*sys.argv[1:]))
