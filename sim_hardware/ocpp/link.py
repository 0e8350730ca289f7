"""One WebSocket to the central system, and OCPP-J calls over it."""

import asyncio
import base64
import contextlib
import copy
import logging
import ssl
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ocpp.exceptions import FormationViolationError, FormatViolationError, OCPPError
from ocpp.messages import Call, CallError, CallResult, unpack, validate_payload
from websockets.asyncio.client import ClientConnection, connect
from websockets.frames import Frame, Opcode
from websockets.http11 import Request
from websockets.typing import Subprotocol

from drivers.errors import InputError
from sim_hardware.equipment.chargers import Charger
from sim_hardware.ocpp.garbling import garbled
from sim_hardware.site.faults import Quirk

log = logging.getLogger(__name__)
Payload = dict[str, Any]
#: Real seconds: a faster clock does not make the machine answer faster.
CALL_TIMEOUT_S = 30
#: What reading a payload of the wrong shape raises.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError)


@dataclass(frozen=True)
class Target:
    """The URL that a charger connects to, and its credentials."""

    url: str
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def pinned_tls(trusted: Path, own: Path | None) -> ssl.SSLContext:
    """Trust the certificates in the station's own file, under whatever name they were issued."""
    context, path = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), trusted
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        context.load_verify_locations(path)
        if own:
            context.load_cert_chain(path := own, password="")
    except OSError as error:
        raise InputError(f"{path}: not a usable PEM file: {error.strerror}") from None
    return context


class _Socket(ClientConnection):
    """Lets quirks reach below the library's public interface."""

    def __init__(self, quirks: set[Quirk], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        send_frame, send_request = self.protocol.send_frame, self.protocol.send_request

        def frame(made: Frame) -> None:
            if made.opcode != Opcode.PONG or Quirk.NO_PONG not in quirks:
                send_frame(made)

        def request(made: Request) -> None:
            if Quirk.NO_UPGRADE_HEADER in quirks:
                del made.headers["Connection"]
            send_request(made)

        vars(self.protocol).update(send_frame=frame, send_request=request)


def _authorization(charger: Charger, password: str) -> str:
    key = password.encode()
    if Quirk.BINARY_PASSWORD in charger.quirks:
        with contextlib.suppress(ValueError):  # only hex text has a binary form
            key = bytes.fromhex(password)
    return "Basic " + base64.b64encode(charger.id.encode() + b":" + key).decode()


async def dial(charger: Charger, target: Target, version: str) -> ClientConnection:
    quirks, path = charger.quirks, quote(charger.id, safe="")
    if Quirk.ODD_URL in quirks:
        path = "/v1//" + "".join(f"%{byte:02X}" for byte in charger.id.encode()) + "/?vendor=sim"
    offered = "2.0.1" if Quirk.WRONG_VERSION in quirks else version
    factory: Any = partial(_Socket, quirks)
    return await connect(
        f"{target.url.rstrip('/')}/{'' if Quirk.NO_ID_IN_URL in quirks else path}",
        subprotocols=None if Quirk.NO_SUBPROTOCOL in quirks else [Subprotocol(f"ocpp{offered}")],
        additional_headers={"Authorization": _authorization(charger, target.password)}
        if target.password
        else None,
        ssl=target.tls,
        proxy=None,
        compression=None,
        ping_interval=None,
        close_timeout=1,
        create_connection=factory,
    )


class Link:
    """`answer` gives the reply to a call, None to stay silent, or raises an `OCPPError`."""

    def __init__(
        self,
        socket: ClientConnection,
        charger: Charger,
        version: str,
        answer: Callable[[str, Payload], Payload | None],
        schema_errors: list[str] | None,
    ) -> None:
        self.socket, self.charger, self.version, self.answer = socket, charger, version, answer
        #: Collects the peer's breaches of the schemas. None turns checking off.
        self.schema_errors = schema_errors
        #: Held from a call's arrival to its reply, so that what the call causes comes after the reply.
        self.turn = asyncio.Lock()
        self._waiting: tuple[Any, Callable[[Payload], None], asyncio.Future[bool]] | None = None

    async def call(self, action: str, payload: Payload, on_reply: Callable[[Payload], None]) -> bool:
        """False for an error or a malformed reply. `on_reply` runs before the next frame is read."""
        call = Call(str(uuid.uuid4()), action, payload)
        done: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting = call, on_reply, done
        async with self.turn:
            await self._send(call)
        async with asyncio.timeout(CALL_TIMEOUT_S):
            return await done

    async def listen(self) -> None:
        while True:
            text = await self.socket.recv()
            try:
                message = unpack(text)
            except (OCPPError, RecursionError):
                self._offence("a frame", "it is not OCPP-J")
                continue
            if isinstance(message, Call):
                async with self.turn:
                    await self._serve(message)
            elif self._waiting and message.unique_id == self._waiting[0].unique_id:
                (call, on_reply, done), self._waiting = self._waiting, None
                message.action = call.action
                taken = isinstance(message, CallResult) and await self._take(message, on_reply)
                if not done.done():
                    done.set_result(taken)

    async def _take(self, reply: Any, on_reply: Callable[[Payload], None]) -> bool:
        try:
            await self._check(reply)
            on_reply(reply.payload)
        except (OCPPError, *MALFORMED) as error:
            self._offence(f"the reply to {reply.action}", type(error).__name__)
            return False
        return True

    async def _serve(self, call: Any) -> None:
        try:
            await self._check(call)
            payload = self.answer(call.action, call.payload)
        except (OCPPError, *MALFORMED) as error:
            malformed = FormationViolationError if self.version == "1.6" else FormatViolationError
            code = error.code if isinstance(error, OCPPError) else malformed.code
            if code not in ("NotImplemented", "NotSupported"):
                self._offence(repr(call.action)[:64], code)
            await self.socket.send(CallError(call.unique_id, code, "", {}).to_json())
            return
        if payload is not None:
            await self._send(call.create_call_result(payload))

    async def _send(self, message: Any) -> None:
        await self._check(message)
        await self.socket.send(garbled(message, self.charger) if self.charger.quirks else message.to_json())

    async def _check(self, message: Any) -> None:
        if self.schema_errors is not None:
            await validate_payload(copy.copy(message), self.version)  # which replaces the payload

    def _offence(self, what: str, cause: str) -> None:
        log.warning("simulated charger %r cannot take %s: %s", self.charger.id, what, cause)
        if self.schema_errors is not None:
            self.schema_errors[:] = [*self.schema_errors[-99:], f"{what}: {cause}"]
