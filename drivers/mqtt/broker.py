"""The embedded broker, for trials and small trusted networks. Import it only where it is used."""

import asyncio
import hmac
import logging
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker
from amqtt.contexts import Action
from amqtt.plugins.base import BaseAuthPlugin, BaseTopicPlugin
from pydantic import SecretStr

from drivers.errors import InputError
from drivers.mqtt import topics
from drivers.mqtt.settings import BrokerSettings, MqttSettings
from drivers.settings import HostPort

log = logging.getLogger(__name__)

#: No station can have this login, since `topics.level` escapes the colon.
_OWNER = "stationd:coordinator"
_SHUTDOWN_S = 3.0


class Logins(BaseAuthPlugin):  # type: ignore[misc]
    @dataclass
    class Config:
        passwords: dict[str, str] = field(default_factory=dict, repr=False)

    async def authenticate(self, *, session: Any) -> bool:
        if not self.config.passwords:
            return True
        expected = self.config.passwords.get(session.username)
        return expected is not None and hmac.compare_digest(
            expected.encode(), (session.password or "").encode()
        )


class OwnTopics(BaseTopicPlugin):  # type: ignore[misc]
    """Within our tree, a station that logged in can speak only for itself."""

    async def topic_filtering(self, *, session: Any, topic: str, action: Any) -> bool:
        if action != Action.PUBLISH or session.username == _OWNER or not topic.startswith(topics.ROOT):
            return True
        return topic.startswith(f"{topics.ROOT}/stations/{session.username}/up/")


def _plugins(settings: BrokerSettings, owner_password: str) -> dict[str, object]:
    if not settings.logins:
        return {f"{__name__}.Logins": {}}
    passwords = {topics.level(name): secret.get_secret_value() for name, secret in settings.logins.items()}
    return {
        f"{__name__}.Logins": {"passwords": passwords | {_OWNER: owner_password}},
        f"{__name__}.OwnTopics": {},
    }


@asynccontextmanager
async def embedded_broker(settings: BrokerSettings) -> AsyncIterator[MqttSettings]:
    """Serve while the block runs, and yield how its owner connects. Port 0 picks a free one."""
    password = secrets.token_urlsafe()
    # The sockets are ours, so that stopping really closes them: amqtt's own listener leaves clients hanging.
    listener = {"type": "external", "bind": "external"}
    broker = Broker({"listeners": {"default": listener}, "plugins": _plugins(settings, password)})
    clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            await broker.external_connected(
                StreamReaderAdapter(reader), StreamWriterAdapter(writer), "default"
            )
        except Exception as error:
            log.debug("dropped a client of the embedded broker: %r", error)
        finally:
            writer.close()
            del clients[writer]

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients[writer] = asyncio.create_task(serve(reader, writer))

    await broker.start()
    try:
        try:
            server = await asyncio.start_server(accept, *settings.listen)
        except OSError as error:
            raise InputError(f"broker.listen: cannot listen on {settings.listen}: {error.strerror}") from None
        host, port = server.sockets[0].getsockname()[:2]
        address = HostPort({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)
        log.info("the embedded broker listens on %s", HostPort(settings.listen.host, port))
        try:
            yield MqttSettings(broker=address, username=_OWNER, password=SecretStr(password))
        finally:
            server.close()
    finally:
        for writer in clients:
            writer.transport.abort()
        if clients:
            await asyncio.wait(clients.values(), timeout=_SHUTDOWN_S)
        with suppress(TimeoutError):
            async with asyncio.timeout(_SHUTDOWN_S):
                await broker.shutdown()
