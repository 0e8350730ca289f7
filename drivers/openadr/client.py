"""HTTP to an OpenADR server. No message of this module holds a token, a secret or the server's words."""

import asyncio
import json
import math
import re
import ssl
import time
from collections.abc import Mapping, Sequence
from typing import Any

import httpx

from drivers.openadr.settings import OpenAdrSettings
from drivers.webhook import check_url

PAGE = 50  # the most that the specification allows
MAX_OBJECTS = 2000
MAX_REPLY_BYTES, MAX_LIST_BYTES = 2 * 2**20, 8 * 2**20
_DEADLINE_S, _LIST_DEADLINE_S = 20.0, 120.0
_TOKEN = re.compile(r"[\x21-\x7e]{1,16384}")


class ServerError(Exception):
    def __init__(self, text: str, status: int | None = None) -> None:
        super().__init__(text)
        self.status = status


def open_http(settings: OpenAdrSettings) -> httpx.AsyncClient:
    """Blocks while certificates load. Redirects are not followed, lest they carry a secret elsewhere."""
    try:
        trust = ssl.create_default_context(cafile=settings.ca_file) if settings.ca_file else True
    except OSError as error:
        raise ServerError(f"ca_file cannot be read ({type(error).__name__})") from None
    return httpx.AsyncClient(verify=trust, timeout=None, headers={"Accept-Encoding": "identity"})


class Client:
    """Every method raises ServerError."""

    def __init__(self, settings: OpenAdrSettings, http: httpx.AsyncClient) -> None:
        self._settings, self._http, self._base = settings, http, settings.url.rstrip("/")
        self._token: str | None = None
        self._expires = -math.inf
        self._read_bytes = 0

    async def events(self) -> list[object]:
        return await self._objects("events")

    async def programs(self) -> list[object]:
        """The server's programs. Empty if it does not let a VEN see them."""
        try:
            return await self._objects("programs")
        except ServerError as error:
            if error.status in (403, 404, 501):
                return []
            raise

    async def report(self, body: Mapping[str, object]) -> None:
        await self._call("POST", "reports", json=body)

    async def _objects(self, path: str) -> list[object]:
        """A whole list of objects, never a part, because an object that is missing counts as deleted."""
        queries: list[Mapping[str, Sequence[str]]] = [{}]
        if self._settings.version == "3.1" and self._settings.targets:
            queries.append({"targets": self._settings.targets})  # 3.1 shows these only on request
        found: dict[str, object] = {}
        self._read_bytes = 0
        try:
            async with asyncio.timeout(_LIST_DEADLINE_S):
                for query in queries:
                    found |= await self._pages(path, query)
        except TimeoutError:
            raise ServerError(f"/{path}: the list took more than {_LIST_DEADLINE_S:g} s") from None
        return list(found.values())

    async def _pages(self, path: str, query: Mapping[str, Sequence[str]]) -> dict[str, object]:
        """Fetch pages until one brings nothing new, since servers shorten pages, or ignore `skip`."""
        found: dict[str, object] = {}
        skip = 0
        while True:
            page = await self._call("GET", path, params={**query, "skip": skip, "limit": PAGE})
            if not isinstance(page, list):
                raise ServerError(f"/{path}: the reply is not a list")
            skip, known = skip + len(page), len(found)
            if skip > MAX_OBJECTS or self._read_bytes > MAX_LIST_BYTES:
                raise ServerError(f"/{path}: more than {MAX_OBJECTS} objects or {MAX_LIST_BYTES} bytes")
            found |= {str(one.get("id") if isinstance(one, dict) else None): one for one in page}
            if len(found) == known:
                return found

    async def _call(self, method: str, path: str, **content: Any) -> Any:
        """Make a request.

        If an older token is refused, try again with a new one: tokens can lapse unannounced.
        """
        fresh = time.monotonic() >= self._expires
        if fresh:
            await self._log_in()
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        try:
            return await self._exchange(
                method, f"{self._base}/{path}", f"/{path}", headers=headers, **content
            )
        except ServerError as error:
            if fresh or not self._token or error.status not in (401, 403):
                raise
            if error.status == 403 and path == "programs":
                raise
        self._expires = -math.inf
        return await self._call(method, path, **content)

    async def _log_in(self) -> None:
        settings = self._settings
        if settings.client_secret is None:
            return
        form = {"grant_type": "client_credentials", "client_id": settings.client_id}
        form |= {"client_secret": settings.client_secret.get_secret_value()}
        form |= {"scope": settings.scope} if settings.scope else {}
        reply = await self._exchange(
            "POST", settings.token_url or await self._token_url(), "login", data=form
        )
        token = reply.get("access_token") if isinstance(reply, dict) else None
        if not isinstance(token, str) or not _TOKEN.fullmatch(token):
            raise ServerError("login: the reply has no usable access_token")
        lasts_s = reply.get("expires_in")
        lasts_s = 0.9 * min(lasts_s, 1e9) if type(lasts_s) in (int, float) and lasts_s > 0 else math.inf
        self._token, self._expires = token, time.monotonic() + lasts_s

    async def _token_url(self) -> str:
        if self._settings.version == "3.1":
            try:
                reply = await self._exchange("GET", f"{self._base}/auth/server", "/auth/server")
                return check_url(str(httpx.URL(f"{self._base}/").join(reply["tokenURL"])))
            except (KeyError, TypeError, ValueError, httpx.InvalidURL):
                raise ServerError("/auth/server: it names no https tokenURL") from None
            except ServerError as error:
                if error.status not in (401, 403, 404, 501):
                    raise
        return f"{self._base}/auth/token"

    async def _exchange(self, method: str, url: str, label: str, **content: Any) -> Any:
        data = bytearray()
        try:
            async with asyncio.timeout(_DEADLINE_S), self._http.stream(method, url, **content) as response:
                if not response.is_success:
                    raise ServerError(f"{label}: HTTP status {response.status_code}", response.status_code)
                # Raw, so that nothing is unpacked to a size beyond the limit.
                async for chunk in response.aiter_raw():
                    data += chunk
                    if len(data) > MAX_REPLY_BYTES:
                        raise ServerError(f"{label}: the reply is larger than {MAX_REPLY_BYTES} bytes")
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError, UnicodeError) as error:
            raise ServerError(f"{label}: no answer ({type(error).__name__})") from None
        self._read_bytes += len(data)
        try:
            return json.loads(data or b"null")
        except (ValueError, RecursionError):
            raise ServerError(f"{label}: the reply is not JSON") from None
