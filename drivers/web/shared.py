"""Views that many clients watch. Their cost must not grow with the audience."""

import asyncio
import gzip
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Generic, TypeVar

from fastapi import Request, Response
from pydantic import BaseModel

T = TypeVar("T")
View = TypeVar("View", bound=BaseModel)
#: Long work gives the event loop a turn this often.
_SLICE_S = 0.0005
_LEAST_GAP_S = 1.0


async def politely(items: Iterable[T]) -> AsyncIterator[T]:
    """Iterate without holding up the event loop. `items` must not be a collection that others change."""
    due = time.perf_counter() + _SLICE_S
    for item in items:
        yield item
        if time.perf_counter() >= due:
            await asyncio.sleep(0)
            due = time.perf_counter() + _SLICE_S


class SharedView(Generic[View]):
    """Built on demand, at most once a second, and encoded once for everyone. Times are real."""

    def __init__(self, build: Callable[[], Awaitable[View]], lasts_s: float = 0.0) -> None:
        self._build, self._lasts_s = build, lasts_s
        self._turn = asyncio.Lock()
        self._began = self._expires = -math.inf
        self._view: View | None = None
        self._plain = self._packed = b""

    def outdate(self) -> None:
        """Make the next reader wait for a new view, so that it sees what was just changed."""
        self._expires = -math.inf

    async def get(self) -> View:
        async with self._turn:
            if self._view is None or time.monotonic() >= self._expires:
                await asyncio.sleep(self._began + _LEAST_GAP_S - time.monotonic())
                self._began = time.monotonic()
                self._view, self._expires = None, self._began + max(self._lasts_s, _LEAST_GAP_S)
                self._plain = self._packed = b""
                self._view = await self._build()
                await asyncio.sleep(0)
            return self._view

    async def respond(self, request: Request) -> Response:
        view = await self.get()
        body = self._plain = self._plain or view.model_dump_json().encode()
        headers = {}
        if "gzip" in request.headers.get("accept-encoding", ""):
            body = self._packed = self._packed or gzip.compress(body, compresslevel=1)
            headers["Content-Encoding"] = "gzip"
        return Response(body, media_type="application/json", headers=headers)
