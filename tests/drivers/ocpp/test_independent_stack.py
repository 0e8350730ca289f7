"""Every call and reply of ours, against npm's ocpp-rpc in strict mode."""

import asyncio
import json
import shutil
from pathlib import Path

import pytest

from drivers.charger import Connected, Measured, Outcome
from drivers.clock import Clock
from tests.drivers.ocpp.rig import OUTLET, amps, lease
from tests.support import until

PEERS = Path(__file__).parents[2] / "peers"
pytestmark = pytest.mark.skipif(
    not (shutil.which("node") and (PEERS / "node_modules" / "ocpp-rpc").is_dir()),
    reason="run `npm install` in tests/peers",
)


def charging(host):
    return host.all(Connected) and any(event.power_kw for event in host.all(Measured))


async def test_a_strict_charger_accepts_every_frame(rig, version):
    rig.clock = Clock()
    await rig.serve(password="secret")
    server, host = rig.server, rig.host
    arguments = (PEERS / "strict_charger.js", f"ws://127.0.0.1:{server.port}/ocpp", version)
    node = await asyncio.create_subprocess_exec("node", *arguments, stdout=asyncio.subprocess.PIPE)
    try:
        await until(lambda: node.returncode is not None or charging(host), 90)
        assert charging(host), await node.stdout.read()
        name = host.last(Measured).transaction
        outcomes = [await server.set_default("CP", amps(6), 3)]
        # Floating-point validators trip over some tenths, so all are tried.
        outcomes += [
            await server.set_limit(lease(name, tenths * 0.1)) for tenths in (0, -101, *range(60, 161))
        ]
        server.request_reading(OUTLET)
        outcomes += [
            await server.remote_start(OUTLET, "TAG2"),
            await server.unlock(OUTLET),
            await server.reset("CP"),
            await server.set_available(OUTLET, True),
            await server.reserve(OUTLET, 5, "TAG2", rig.clock.utc() + 900),
            await server.cancel_reservation("CP", 5),
        ]
        await until(lambda: server.connections["CP"].charger.foreign_profiles_cleared)
        outcomes.append(await server.remote_stop(OUTLET, name))
        report = json.loads(await node.stdout.read())
    finally:
        if node.returncode is None:
            node.terminate()
        await node.wait()
    assert (report["failures"], set(outcomes)) == ([], {Outcome.ACCEPTED})
    assert len(set(report["calls"])) == 12
    assert (host.starts[0].register_kwh, host.stops[0].register_kwh) == pytest.approx((0.5, 0.9))
