"""Posts JSON to an address that the site file gives."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, Field, SecretStr

from drivers.settings import HostPort, Settings

_DEADLINE_S = 10.0
_RETRY_S = (0.0, 2.0, 8.0)
_MOST_WAITING = 8


def check_url(url: str) -> str:
    """Require a URL that is encrypted or on this machine, because secrets are sent to it."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or not url.isprintable():
        raise ValueError("should start with https:// and name a host")
    if parts.scheme == "http" and not HostPort(parts.hostname, parts.port or 80).is_loopback:
        raise ValueError("should start with https://, as plain http is for loopback only")
    return url


def _secret_url(url: SecretStr) -> SecretStr:
    check_url(url.get_secret_value())
    return url


class WebhookSettings(Settings):
    #: Secret, because receivers put keys in the path.
    url: Annotated[SecretStr, AfterValidator(_secret_url)]
    #: Sent as a bearer token.
    token: Annotated[SecretStr, Field(min_length=1)] | None = None


class Webhook:
    """Tries each message three times. `report` gets what went wrong, or None after a success."""

    def __init__(self, settings: WebhookSettings, report: Callable[[str | None], object]) -> None:
        self._settings, self._report = settings, report
        self._waiting: deque[str] = deque(maxlen=_MOST_WAITING)
        self._work = asyncio.Event()

    def send(self, message: BaseModel) -> None:
        self._waiting.append(message.model_dump_json())
        self._work.set()

    async def run(self) -> None:
        while True:
            await self._work.wait()
            self._work.clear()
            while self._waiting:
                body = self._waiting.popleft()
                for pause_s in _RETRY_S:
                    await asyncio.sleep(pause_s)
                    if (problem := await self._post(body)) is None:
                        break
                self._report(problem)

    async def _post(self, body: str) -> str | None:
        import httpx

        url, token = self._settings.url.get_secret_value(), self._settings.token
        headers = {"Content-Type": "application/json"}
        if token:
            headers["Authorization"] = f"Bearer {token.get_secret_value()}"
        try:
            client = await asyncio.to_thread(httpx.AsyncClient, timeout=None)
            async with (
                asyncio.timeout(_DEADLINE_S),
                client,
                client.stream("POST", url, content=body, headers=headers) as response,
            ):
                return None if response.is_success else f"HTTP status {response.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError, UnicodeError) as error:
            return type(error).__name__
