"""One connection to a broker, shared by all the services of a daemon.

Delivery is at most once. A service that needs more repeats a message until it is answered.
"""

import asyncio
import itertools
import logging
import socket
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import aiomqtt
from paho.mqtt.client import topic_matches_sub
from pydantic import BaseModel, ConfigDict, ValidationError

from drivers.mqtt import topics
from drivers.mqtt.settings import MqttSettings

log = logging.getLogger(__name__)

MAX_PAYLOAD_BYTES = 256 * 1024
MAX_QUEUED = 4096
_KEEPALIVE_S = 20
_FIRST_RETRY_S, _LAST_RETRY_S = 0.2, 10.0
_COMPLAINT_GAP_S = 60.0
_MAX_COMPLAINTS = 64


class Message(BaseModel):
    """A JSON payload. Unknown fields are ignored, so that fields can be added within a version."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    version: Literal[1] = 1


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    #: Kept by the broker from some earlier time, so no sign that its sender is alive.
    retained: bool

    @property
    def station(self) -> str | None:
        return topics.station_of(self.topic)


M = TypeVar("M", bound=Message)


def _cancelled() -> bool:
    """Whether this task is being cancelled.

    aiomqtt waits with `asyncio.wait_for`, which in Python 3.11 can swallow a cancellation.
    """
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


class Bus:
    """Handlers and hooks are plain functions, called on the event loop: they must not block."""

    def __init__(self, settings: MqttSettings, client_id: str) -> None:
        self.settings = settings
        self.connected = False
        #: Messages that were refused as too large or malformed, or that their handler failed on.
        self.refused = 0
        self._client_id = client_id
        self._handlers: dict[str, list[Callable[[Delivery], object]]] = {}
        self._hooks: list[Callable[[], object]] = []
        #: A retained message is keyed by its topic, so that it replaces one that is still waiting.
        self._outbox: OrderedDict[str | int, Delivery] = OrderedDict()
        self._serial = itertools.count()
        self._work = asyncio.Event()
        self._complained: dict[str, float] = {}

    def subscribe(self, topic_filter: str, handler: Callable[[Delivery], object]) -> None:
        self._handlers.setdefault(topic_filter, []).append(handler)
        self._work.set()

    def listen(self, topic_filter: str, model: type[M], handler: Callable[[M, Delivery], object]) -> None:
        """Subscribe to messages of one type. Those that do not fit it are logged and dropped."""

        def validate(delivery: Delivery) -> None:
            if not delivery.payload:  # a retained message was cleared
                return
            try:
                message = model.model_validate_json(delivery.payload)
            except ValidationError as error:
                first = error.errors()[0]
                self.refuse(delivery, f"{'.'.join(map(str, first['loc'])) or 'payload'}: {first['msg']}")
            else:
                handler(message, delivery)

        self.subscribe(topic_filter, validate)

    def on_connect(self, hook: Callable[[], object]) -> None:
        """Call `hook` after each connection, once subscribed, since a broker may have lost all its state."""
        self._hooks.append(hook)

    def publish(self, topic: str, message: BaseModel | str | bytes, retain: bool = False) -> None:
        """Queue a message and return. A full queue loses its oldest."""
        text = message.model_dump_json() if isinstance(message, BaseModel) else message
        payload = text.encode() if isinstance(text, str) else text
        self._outbox[topic if retain else next(self._serial)] = Delivery(topic, payload, retain)
        if len(self._outbox) > MAX_QUEUED:
            self._outbox.popitem(last=False)
        self._work.set()

    def refuse(self, delivery: Delivery, cause: str) -> None:
        """Count a bad message, and log it at a rate that a flood cannot raise."""
        self.refused += 1
        now = time.monotonic()
        self._complained = {key: at for key, at in self._complained.items() if now - at < _COMPLAINT_GAP_S}
        topic = delivery.topic[:200]
        if topic not in self._complained and len(self._complained) < _MAX_COMPLAINTS:
            self._complained[topic] = now
            log.warning("dropped a message on %r: %.300r", topic, cause)

    async def run(self) -> None:
        """Stay connected until cancelled."""
        retry_s, reported = _FIRST_RETRY_S, None
        while not _cancelled():
            began = time.monotonic()
            try:
                await self._session()
            except* (aiomqtt.MqttError, OSError, UnicodeError) as errors:
                cause = str(errors.exceptions[0])
                if (self.connected or cause != reported) and not _cancelled():
                    log.warning("no connection to the broker at %s: %s", self.settings.broker, cause)
                reported = cause
            finally:
                was_connected, self.connected = self.connected, False
            if was_connected and time.monotonic() - began > retry_s:
                retry_s = _FIRST_RETRY_S
            if not _cancelled():
                await asyncio.sleep(retry_s)
            retry_s = min(retry_s * 1.5, _LAST_RETRY_S)
        raise asyncio.CancelledError

    async def _session(self) -> None:
        settings = self.settings
        client = aiomqtt.Client(
            settings.broker.host,
            settings.broker.port,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            identifier=self._client_id,
            keepalive=_KEEPALIVE_S,
            tls_context=await asyncio.to_thread(settings.tls_context),
            max_queued_incoming_messages=MAX_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        async with client:
            if _cancelled():
                return
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send(client))
                async for message in client.messages:
                    self._dispatch(Delivery(message.topic.value, bytes(message.payload), message.retain))

    async def _send(self, client: aiomqtt.Client) -> None:
        subscribed: set[str] = set()
        while not _cancelled():
            if topic_filter := next((one for one in self._handlers if one not in subscribed), None):
                subscribed.add(topic_filter)
                if any(getattr(code, "is_failure", False) for code in await client.subscribe(topic_filter)):
                    log.warning("the broker refused a subscription to %r", topic_filter)
            elif not self.connected:
                self._greet()
            elif self._outbox:
                _, (topic, payload, retain) = self._outbox.popitem(last=False)
                try:
                    await client.publish(topic, payload, retain=retain)
                except ValueError as error:
                    log.error("cannot publish on %.200r: %s", topic, error)
            else:
                self._work.clear()
                await self._work.wait()

    def _greet(self) -> None:
        self.connected = True
        log.info("connected to the broker at %s", self.settings.broker)
        for hook in self._hooks:
            try:
                hook()
            except Exception:
                log.exception("a service failed on connecting to the broker")

    def _dispatch(self, delivery: Delivery) -> None:
        if len(delivery.payload) > MAX_PAYLOAD_BYTES:
            self.refuse(delivery, f"larger than {MAX_PAYLOAD_BYTES} bytes")
            return
        for topic_filter, handlers in list(self._handlers.items()):
            if topic_matches_sub(topic_filter, delivery.topic):
                for handler in handlers:
                    try:
                        handler(delivery)
                    except Exception as error:
                        self.refuse(delivery, f"{type(error).__name__}: {error}")
