"""Late, wrong and malformed replies, from a server that shares no code with the driver."""

import asyncio
import contextlib
import itertools
import struct
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.modbus.link import Client, DeviceError, Link, SilentError
from drivers.modbus.settings import ModbusEndpoint

PATIENT_S = 20


def frame(framing, transaction, unit, reply):
    if framing == "tcp":
        return struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply
    crc = 0xFFFF
    for byte in bytes([unit]) + reply:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return bytes([unit]) + reply + crc.to_bytes(2, "little")


def own_address(address):
    """A reply in which a register holds its address."""
    return struct.pack(">BBH", 3, 2, address)


@contextlib.asynccontextmanager
async def scripted(framing, answer, **keys):
    """`answer(send, transaction, unit, address)` is called for each read. `send(None)` hangs up."""
    connections = []

    class Server(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport = transport
            connections.append(transport)

        def data_received(self, data):
            transaction, start = (int.from_bytes(data[:2]), 6) if framing == "tcp" else (0, 0)
            answer(self.send, transaction, data[start], int.from_bytes(data[start + 2 : start + 4]))

        def send(self, data):
            self.transport.close() if data is None else self.transport.write(data)

    server = await asyncio.get_running_loop().create_server(Server, "127.0.0.1", 0)
    link = Link(ModbusEndpoint(address=server.sockets[0].getsockname(), framing=framing, **keys))
    try:
        yield link, connections
    finally:
        for one in (link, server, *connections):
            one.close()


async def value(link, address, unit=1, timeout_s=PATIENT_S):
    return int.from_bytes(await Client(link, unit, timeout_s).read(3, address, 1))


@pytest.mark.parametrize("framing", ["rtu", "tcp"])
async def test_a_late_reply_does_not_answer_the_next_request(framing):
    late = []

    def answer(send, transaction, unit, address):
        reply = frame(framing, 0, unit, own_address(address))  # as from a gateway that always sends id 0
        late.append(lambda: send(reply)) if address == 11 else send(reply)

    async with scripted(framing, answer) as (link, _):
        assert await value(link, 1) == 1
        with pytest.raises(SilentError):
            await value(link, 11, timeout_s=0.2)
        late[0]()
        assert [await value(link, address) for address in (22, 33, 44)] == [22, 33, 44]
    assert len(late) == 1, "a request is never sent twice"


async def test_stale_frames_and_other_units_are_passed_over():
    def answer(send, transaction, unit, address):
        send(
            frame("tcp", transaction + 7, unit, own_address(1)) + frame("tcp", transaction, 9, own_address(2))
        )
        for byte in frame("tcp", transaction, unit, own_address(address)):
            send(bytes([byte]))

    async with scripted("tcp", answer) as (link, _):
        assert await value(link, 33) == 33


async def test_lasting_wrong_ids_are_named_and_bring_a_new_connection():
    def answer(send, transaction, unit, address):
        send(frame("tcp", transaction + (len(connections) == 1), unit, own_address(address)))

    async with scripted("tcp", answer) as (link, connections):
        problems = []
        for _ in range(3):
            with pytest.raises(SilentError) as caught:
                await value(link, 5, timeout_s=0.1)
            problems.append(str(caught.value))
        assert any('framing = "rtu"' in one for one in problems)
        assert await value(link, 5) == 5


@pytest.mark.parametrize("framing", ["rtu", "tcp"])
async def test_units_share_one_connection_with_one_request_in_flight(framing):
    waiting, most = [], []

    def answer(send, transaction, unit, address):
        waiting.append(frame(framing, transaction, unit, own_address(address)))
        most.append(len(waiting))
        asyncio.get_running_loop().call_later(0.005, lambda: send(waiting.pop(0)))

    async with scripted(framing, answer) as (link, connections):
        assert await asyncio.gather(*(value(link, 10 * n, n) for n in (1, 2, 3))) == [10, 20, 30]
    assert (len(connections), max(most)) == (1, 1)


async def test_the_pause_follows_every_connect():
    asked = []

    def answer(send, transaction, unit, address):
        asked.append(time.monotonic())
        send(None)

    async with scripted("tcp", answer, connect_pause_s=0.2) as (link, _):
        started = time.monotonic()
        for _ in range(2):
            with pytest.raises(DeviceError, match="another client"):
                await value(link, 1)
    assert all(later - earlier > 0.19 for earlier, later in itertools.pairwise([started, *asked]))


@pytest.mark.parametrize("framing", ["rtu", "tcp"])
@settings(max_examples=150)
@given(
    reply=st.one_of(
        st.binary(max_size=12),
        st.builds(
            lambda function, size, data: bytes([function, size]) + data,
            st.sampled_from([3, 3, 4, 6, 16, 20, 24, 43, 0x83, 0x84]),
            st.sampled_from([0, 2, 4, 4, 11, 255]),
            st.one_of(st.binary(max_size=6), st.binary(min_size=4, max_size=4)),
        ),
    ),
    noise=st.one_of(st.just(b""), st.binary(max_size=20), st.just(b"\x00\x01\x00\x00\xff\xff" * 300)),
    cut=st.integers(0, 2),
)
def test_only_a_whole_fitting_reply_is_taken(framing, reply, noise, cut):
    def answer(send, transaction, unit, address):
        data = noise + frame(framing, transaction, unit, reply)
        send(data[: len(data) - cut])
        send(None)

    async def attempt():
        asyncio.get_running_loop().set_exception_handler(lambda _, context: crashes.append(context))
        async with scripted(framing, answer) as (link, _):
            with contextlib.suppress(DeviceError):
                return await Client(link, 1, PATIENT_S).read(3, 0, 2)

    crashes = []
    data = asyncio.run(attempt())
    is_valid = len(reply) == 6 and reply[:2] == b"\x03\x04" and not cut
    assert not crashes
    assert data in ({reply[2:], None} if is_valid and noise else {reply[2:]} if is_valid else {None})
