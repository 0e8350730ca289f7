"""One connection to one endpoint, with one request in flight. Times here are real, whatever the clock.

pymodbus frames the messages and drives the serial port. Its clients are not used: they accept short and
late replies, resend writes, and hide why a connection failed.
"""

import asyncio
import os
import struct
import termios
import time
from dataclasses import dataclass, field
from typing import cast

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport.serialtransport import create_serial_connection

from drivers.modbus.settings import ModbusEndpoint

MAX_REGISTERS = 125
MAX_BUFFER_BYTES = 1024
CONNECT_TIMEOUT_S = 3.0
#: Unanswered requests in a row, from any unit, after which the connection is taken for dead.
MAX_SILENCES = 3
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "busy",
}
GATEWAY_EXCEPTIONS = (10, 11)


class DeviceError(Exception):
    """The message is for the operator. It holds no changing values, so a lasting fault is reported once."""


class UnreachableError(DeviceError):
    """The device could not be connected to, or did not reply."""


class SilentError(UnreachableError):
    """The device did not reply, which held up the link's other units for a whole timeout."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int, address: int) -> None:
        super().__init__(f"refuses register {address}: {EXCEPTIONS.get(code, 'exception')} ({code})")
        self.code = code

    @property
    def is_lasting(self) -> bool:
        """Whether the request itself is at fault, so that trying it again later will not help."""
        return self.code <= 3


class _Connection(asyncio.Protocol):
    """Hands the reply to the request in flight, and drops everything else."""

    def __init__(self, is_rtu: bool) -> None:
        self.transport: asyncio.WriteTransport | None = None
        self.is_lost = False
        self._framer = (FramerRTU if is_rtu else FramerSocket)(DecodePDU(False))
        self._buffer = b""
        self._reply: asyncio.Future[bytes | None] | None = None
        self._unit = self._transaction = 0
        self.diagnosis = ""

    async def exchange(self, unit: int, request: bytes, timeout_s: float) -> bytes | None:
        """The reply, or None if none came."""
        assert self.transport
        loop = asyncio.get_running_loop()
        self._reply, self._unit, self._buffer, self.diagnosis = loop.create_future(), unit, b"", ""
        self._transaction = self._framer.next_transaction_id(self._transaction)
        self.transport.write(self._framer.encode(request, unit, self._transaction))
        # Unlike asyncio.timeout, this lets a reply win that arrived while the event loop was busy.
        timer = loop.call_later(timeout_s, self._finish, None)
        try:
            return await self._reply
        finally:
            timer.cancel()

    def _finish(self, reply: bytes | None) -> None:
        if self._reply and not self._reply.done():
            self._reply.set_result(reply)

    def data_received(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-MAX_BUFFER_BYTES:]
        self.diagnosis = (
            self.diagnosis or "sends bytes that are no reply: check framing, baud_rate and parity"
        )
        while self._buffer:
            if isinstance(self._framer, FramerSocket) and any(self._buffer[2:4]):
                self._buffer = b""  # not Modbus TCP; pymodbus would log it each time
                return
            used, unit, transaction, reply = self._framer.decode(self._buffer)
            if not used:
                return
            self._buffer = self._buffer[used:]
            if not reply:
                continue
            if transaction not in (0, self._transaction):  # some gateways always send 0
                self.diagnosis = (
                    "answers with the wrong transaction id: raise timeout_s, or make the gateway "
                    'transparent and set framing = "rtu"'
                )
            elif unit != self._unit and self._unit not in (0, 255):  # these mean "whoever is there"
                self.diagnosis = "gets the replies of another unit: is a second master on this bus?"
            else:
                self._finish(reply)

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True
        self._finish(None)


class Link:
    """A TCP endpoint or a serial port, shared by all the units behind it. It connects when it is needed."""

    def __init__(self, endpoint: ModbusEndpoint) -> None:
        self.endpoint = endpoint
        self.connect_pause_s = endpoint.connect_pause_s
        self.units: set[int] = set()
        self._connection: _Connection | None = None
        self._lock = asyncio.Lock()
        self._silences = 0
        self._quiet_until = 0.0
        self._unit_quiet_until: dict[int, float] = {}

    def close(self) -> None:
        if self._connection and self._connection.transport:
            self._connection.transport.close()
        self._connection, self._silences = None, 0

    async def request(self, unit: int, request: bytes, timeout_s: float) -> bytes:
        """Send once, and never again: the caller knows whether a write is still wanted."""
        while True:
            await _sleep_until(self._unit_quiet_until.get(unit, 0))
            async with self._lock:
                if time.monotonic() >= self._unit_quiet_until.get(unit, 0):
                    return await self._exchange(unit, request, timeout_s)

    def distrust(self, unit: int, timeout_s: float) -> None:
        """Pause after a timeout. A late reply may still come, and in RTU it would look like the next one."""
        self._unit_quiet_until[unit] = time.monotonic() + 2 * timeout_s
        if self.endpoint.is_rtu:
            self._quiet_until = time.monotonic() + timeout_s

    async def _exchange(self, unit: int, request: bytes, timeout_s: float) -> bytes:
        if self._connection is None or self._connection.is_lost:
            self.close()
            self._connection = await self._connect()
            self._quiet_until = max(self._quiet_until, time.monotonic() + self.connect_pause_s)
        connection = self._connection
        await _sleep_until(self._quiet_until)
        try:
            reply = None if connection.is_lost else await connection.exchange(unit, request, timeout_s)
        except asyncio.CancelledError:
            self.distrust(unit, timeout_s)
            raise
        if reply is not None:
            self._silences = 0
            if self.endpoint.serial_port:  # frames are 3.5 characters apart
                self._quiet_until = time.monotonic() + max(0.002, 40 / self.endpoint.baud_rate)
            return reply
        if self.endpoint.is_rtu or not connection.is_lost:
            self.distrust(unit, timeout_s)
        if connection.is_lost:
            raise UnreachableError(
                f"{self.endpoint.place} closed the connection: is another client using it?"
            )
        self._silences += 1
        if self._silences >= MAX_SILENCES:
            self.close()
        cause = connection.diagnosis or "does not answer: check unit and the wiring"
        raise SilentError(f"unit {unit} at {self.endpoint.place} {cause}")

    async def _connect(self) -> _Connection:
        endpoint, loop = self.endpoint, asyncio.get_running_loop()
        connection = _Connection(endpoint.is_rtu)
        transport: asyncio.BaseTransport
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                if endpoint.address:
                    transport, _ = await loop.create_connection(lambda: connection, *endpoint.address)
                elif endpoint.serial_port:
                    line = (endpoint.baud_rate, 8, endpoint.parity[0].upper(), endpoint.stop_bits)
                    transport, _ = await create_serial_connection(
                        loop, lambda: connection, endpoint.serial_port, *line, timeout=0
                    )
                else:
                    raise UnreachableError("is simulated, but has no address")
        except ConnectionRefusedError:
            raise UnreachableError(
                f"{endpoint.place} refuses the connection: check address, that Modbus is switched on, "
                "and that no other client holds its only connection"
            ) from None
        except (OSError, ValueError, termios.error) as error:
            key = "address" if endpoint.address else "serial_port"
            raise UnreachableError(f"cannot reach {endpoint.place} ({_cause(error)}): check {key}") from None
        connection.transport = cast(asyncio.WriteTransport, transport)
        return connection


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0)
    return str(error) or "timed out"


async def _sleep_until(moment: float) -> None:
    if (wait_s := moment - time.monotonic()) > 0:
        await asyncio.sleep(wait_s)


@dataclass(frozen=True)
class Client:
    """One unit on a link. Every reply is checked against its request."""

    link: Link = field(repr=False)
    unit: int
    timeout_s: float

    async def read(self, function: int, address: int, count: int) -> bytes:
        """Registers as big-endian bytes, or coils and discrete inputs as packed bits."""
        size = 2 * count if function >= 3 else (count + 7) // 8
        reply = await self._ask(struct.pack(">BHH", function, address, count), bytes([size]), 1 + size)
        return reply[1:]

    async def write(self, address: int, data: bytes, single: bool = False) -> None:
        """With function 16, or 6 if `single`."""
        if single:
            request = struct.pack(">BH", 6, address) + data
        else:
            request = struct.pack(">BHHB", 16, address, len(data) // 2, len(data)) + data
        await self._ask(request, request[1:3], 4)

    async def _ask(self, request: bytes, start: bytes, size: int) -> bytes:
        reply = await self.link.request(self.unit, request, self.timeout_s)
        function, body = reply[0], reply[1:]
        if function == request[0] and body.startswith(start) and len(body) == size:
            return body
        if function != request[0] | 0x80 or len(body) != 1:
            self.link.distrust(self.unit, self.timeout_s)
            raise DeviceError("sends replies that do not fit the request")
        if body[0] in GATEWAY_EXCEPTIONS:
            place = self.link.endpoint.place
            raise SilentError(
                f"the gateway at {place} cannot reach unit {self.unit}: check unit and the wiring"
            )
        raise RefusedError(body[0], int.from_bytes(request[1:3]))
