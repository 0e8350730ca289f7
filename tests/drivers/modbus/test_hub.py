"""Outages, shared links, contacts, and devices that send anything at all."""

import asyncio
import math
from dataclasses import astuple
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.errors import InputError
from drivers.modbus.link import Link
from drivers.modbus.settings import ModbusContact
from tests.drivers.modbus.rig import BATTERY, INVERTER, LIMIT_123, Rig, SunSpec, meter_points, serve
from tests.support import free_port, until

METER = {203: meter_points()}


async def test_a_device_may_start_offline_and_come_and_go():
    port, device = free_port(), SunSpec(METER)
    async with Rig().add("meter", {"address": f"127.0.0.1:{port}"}) as rig:
        await until(lambda: rig.health["meter"])
        await rig.clock.sleep(8)
        for _ in range(2):
            async with serve(device, port):
                await rig.fresh("meter")
            await until(lambda: rig.health["meter"][-1])
    assert "no other client" in rig.health["meter"][0]
    problems = rig.health["meter"]
    assert (problems.count(None), [problem for problem, _ in groupby(problems)]) == (2, problems)


async def test_a_set_point_is_not_written_long_after_it_was_given():
    port, device = free_port(), SunSpec(BATTERY)
    async with Rig().add("battery", {"address": f"127.0.0.1:{port}"}) as rig:
        rig.hub.set_battery("battery", -5)
        await rig.clock.sleep(11)
        async with serve(device, port):
            await rig.fresh("battery")
    assert not device.writes


async def test_a_dead_unit_is_asked_ever_more_seldom_while_the_others_go_on():
    dead = SunSpec(METER)
    dead.refuse = lambda *_: 11
    async with serve({1: SunSpec(METER), 2: dead}) as keys:
        rig = Rig().add("meter", keys).add("meter", keys | {"unit": 2}, name="dead")
        async with rig:
            await until(lambda: rig.health["dead"])
            await rig.fresh("meter", 20)
            assert len(dead.requests) <= 6 + rig.clock.mono() / 30
    assert "cannot reach unit 2" in rig.health["dead"][0]
    assert not rig.health["meter"]


async def test_one_lost_frame_is_no_outage():
    device = SunSpec(METER)
    async with serve(device) as keys, Rig().add("meter", keys) as rig:
        await rig.fresh("meter")
        busy = [6]
        device.refuse = lambda *_: busy and busy.pop()
        await rig.fresh("meter", 3)
    assert not rig.health


async def test_release_gives_up_on_a_silent_device_and_cancelling_hangs_up(monkeypatch, caplog):
    monkeypatch.setattr("drivers.modbus.hub.RELEASE_TIMEOUT_S", 0.1)
    asked, hung_up = asyncio.Event(), asyncio.Event()

    async def listen(reader, writer):
        while await reader.read(100):
            asked.set()
        hung_up.set()
        writer.close()

    async with await asyncio.start_server(listen, "127.0.0.1", 0) as server:
        async with Rig().add("battery", {"address": server.sockets[0].getsockname(), "timeout_s": 30}) as rig:
            rig.hub.set_battery("battery", 1)
            await asked.wait()
            await rig.hub.release()
        await hung_up.wait()
    assert "keeps its last set-point" in caplog.text


async def test_contacts():
    bits = [SimData(0, values=[False, False, True] + [False] * 13, datatype=DataType.BITS)]
    flipped = [SimData(0, values=[True] + [False] * 15, datatype=DataType.BITS)]
    holding, inputs = ([SimData(7, values=value, datatype=DataType.REGISTERS)] for value in (0x0100, 0))
    server = ModbusTcpServer(SimDevice(1, (bits, flipped, holding, inputs)), address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    cases = [
        ({"coil": 2}, True),
        ({"coil": 0}, False),
        ({"discrete_input": 0}, True),
        ({"discrete_input": 0, "invert": True}, False),
        ({"holding_register": 7}, True),
        ({"holding_register": 7, "bit": 8}, True),
        ({"holding_register": 7, "bit": 0}, False),
        ({"input_register": 7}, False),
    ]
    hub, address = Rig().hub, server.transport.sockets[0].getsockname()
    for keys, _ in cases:
        hub.add_contact(str(keys), ModbusContact(address=address, **keys))
    readings = await hub.read_once()
    await server.shutdown()
    assert [one.closed for one in readings.values()] == [closed for _, closed in cases]


@pytest.mark.parametrize("keys", [{}, {"coil": 1, "input_register": 1}, {"coil": 1, "bit": 0}, {"coil": -1}])
def test_a_contact_has_one_input(keys):
    with pytest.raises(ValidationError):
        ModbusContact(**keys)


@pytest.mark.parametrize(
    ("role", "keys", "problem"),
    [
        ("meter", {}, "meter: needs address or serial_port"),
        ("meter", {"address": "127.0.0.1:1", "profile": "sdm"}, "meter.profile: there is no profile 'sdm'"),
        ("pv", {"address": "127.0.0.1:1", "profile": "sdm630"}, r"has no \[pv\] section"),
        ("pv", {"address": "127.0.0.1:1", "ct_ratio": 5}, "for meters"),
        ("pv", {"address": "127.0.0.1:2", "framing": "rtu"}, "pv.framing: differs"),
    ],
)
def test_bad_keys_are_refused_when_a_device_is_added(role, keys, problem):
    rig = Rig().add("meter", {"address": "127.0.0.1:2"}, name="first")
    with pytest.raises(InputError, match=problem):
        rig.add(role, keys)


async def test_a_simulated_device_is_plain_sunspec_whatever_it_stands_in_for():
    async with serve(SunSpec(METER)) as keys:
        rig = Rig().add("meter", keys | {"simulated": True, "profile": "sdm630", "invert": True})
        assert (await rig.hub.read_once())["meter"].power_kw == pytest.approx(13.8)


@given(
    st.lists(
        st.tuples(
            st.integers(0, 800),
            st.one_of(
                st.sampled_from([0, 1, 0x7F80, 0x7FFF, 0x8000, 0xFFF6, 0xFFFF]), st.integers(0, 0xFFFF)
            ),
        ),
        min_size=5,
        max_size=150,
    )
)
def test_any_registers_give_finite_readings_or_a_problem(damage):
    device = SunSpec({213: {"W": 100}, 103: INVERTER, 123: LIMIT_123} | BATTERY)
    device.registers.update((40070 + offset, word) for offset, word in damage)

    async def request(link, unit, request, timeout_s):
        address, count = int.from_bytes(request[1:3]), int.from_bytes(request[3:5])
        assert (request[0], count <= 125) == (3, True)
        words = [device.registers.get(address + n) for n in range(count)]
        return (
            b"\x83\x02" if None in words else bytes([3, 2 * count]) + b"".join(w.to_bytes(2) for w in words)
        )

    rig = Rig()
    for role in ("meter", "pv", "battery"):
        rig.add(role, {"address": "127.0.0.1:1"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Link, "request", request)
        results = asyncio.run(rig.hub.read_once())
    for result in results.values():
        for field in () if isinstance(result, str) else astuple(result):
            assert all(math.isfinite(one or 0) for one in (field if isinstance(field, tuple) else [field]))
