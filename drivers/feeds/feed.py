"""Keeps one series up to date from its source. After a failure, the last good series stays in use."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from drivers.clock import Clock, iso
from drivers.errors import InputError
from drivers.feeds.settings import Source
from drivers.files.text import check_size, gunzip, read_bytes
from drivers.mqtt.bus import Bus
from drivers.series import Series

log = logging.getLogger(__name__)

Kind = Literal["prices", "power"]
MAX_BYTES = 4_000_000
_WATCH_S = 2.0
_RETRY_S = 60.0
_HTTP_DEADLINE_S = 30.0
_HISTORY_S = 7 * 86400


def overlay(old: Series | None, new: Series) -> Series:
    """`new`, with `old` filling in where it has no value, so that tomorrow's prices do not erase today's."""
    if old is None:
        return new
    near = (old.edges >= new.edges[0] - _HISTORY_S) & (old.edges <= new.edges[-1] + _HISTORY_S)
    edges = np.union1d(old.edges[near], new.edges)

    def values_of(series: Series) -> np.ndarray:
        padded = np.concatenate([[np.nan], series.values, [np.nan]])
        return padded[np.searchsorted(series.edges, edges[:-1], side="right")]

    fresh = values_of(new)
    return Series(edges, np.where(np.isnan(fresh), values_of(old), fresh))


def parse(data: bytes, source: Source, kind: Kind) -> Series:
    from drivers.files.series import parse_power, parse_prices

    name = source.label
    reader = parse_prices if kind == "prices" else parse_power
    table = reader(gunzip(data, name, MAX_BYTES), name, source)
    for warning in (*table.warnings, *(f"skipped {count}: {why}" for why, count in table.skipped.items())):
        log.warning("%s: %.300r", name, warning)
    return table.series


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


async def _download(url: str, source: Source) -> bytes:
    import httpx

    headers = {"Accept-Encoding": "identity"}
    if source.token:
        headers["Authorization"] = f"Bearer {source.token.get_secret_value()}"
    data = bytearray()
    try:
        # Building a client loads the system's certificates, which would hold up the event loop.
        client = await asyncio.to_thread(httpx.AsyncClient, follow_redirects=True, timeout=None)
        async with (
            asyncio.timeout(_HTTP_DEADLINE_S),
            client,
            client.stream("GET", url, headers=headers) as response,
        ):
            if response.status_code != 200:
                raise InputError(f"{source.label}: HTTP status {response.status_code}")
            # Raw, because httpx unpacks without a limit. `parse` unpacks gzip within ours.
            async for chunk in response.aiter_raw():
                data += chunk
                check_size(len(data), source.label, MAX_BYTES)
    except (httpx.HTTPError, httpx.InvalidURL, TimeoutError, UnicodeError) as error:
        raise InputError(f"{source.label}: cannot be fetched ({type(error).__name__})") from None
    return bytes(data)


class Feed:
    """One series and its source. `changed` is called whenever `series` or `problem` changes."""

    def __init__(
        self,
        source: Source,
        kind: Kind,
        clock: Clock,
        bus: Bus | None,
        changed: Callable[["Feed"], object],
        series: Series | None = None,
    ) -> None:
        self.series = series
        self.problem: str | None = None
        self._source, self._kind, self._clock, self._changed = source, kind, clock, changed
        #: Set once the source has been looked at for the first time.
        self.tried = asyncio.Event()
        self._failure: str | None = None
        self._payload: bytes | None = None
        self._arrived = asyncio.Event()
        if source.topic and bus:
            bus.subscribe(source.topic, lambda delivery: self._receive(delivery.payload))

    async def run(self) -> None:
        source = self._source
        if source.file:
            versions = self._watch(source.file)
        else:
            versions = self._poll(source.url.get_secret_value()) if source.url else self._messages()
        async for version in versions:
            before = self.series, self.problem
            if isinstance(version, bytes):
                await self._read(version)
            elif version is not None:
                self._failure = str(version)
            self.problem = self._failure or self._shortfall()
            if self.series is not before[0] or self.problem != before[1]:
                self._changed(self)
            self.tried.set()

    async def _read(self, data: bytes) -> None:
        try:
            series = await asyncio.to_thread(parse, data, self._source, self._kind)
        except InputError as error:
            self._failure = str(error)
        except Exception as error:  # no outside bytes may stop a daemon
            self._failure = f"{self._source.label}: unreadable ({type(error).__name__})"
        else:
            self.series, self._failure = overlay(self.series, series), None

    def _shortfall(self) -> str | None:
        now = self._clock.utc()
        if self.series is None:
            return f"{self._source.label}: nothing has arrived yet"
        if self.series.at(now) is None:
            span = f"{iso(self.series.edges[0])} to {iso(self.series.edges[-1])}"
            return f"{self._source.label}: has no value for the present; it runs from {span}"
        return None

    # Each kind of source yields new content, a failure, or None when time has merely passed.

    async def _watch(self, path: Path) -> AsyncIterator[bytes | InputError | None]:
        read: object = ()
        seen = await asyncio.to_thread(_stamp, path)
        while True:
            stamp = await asyncio.to_thread(_stamp, path)
            # A file is read only once it has stopped changing, lest half a number be taken for a price.
            if stamp == seen and stamp != read:
                read = stamp
                try:
                    yield await asyncio.to_thread(read_bytes, path, MAX_BYTES)
                except InputError as error:
                    read = ()
                    yield error
            else:
                yield None
            seen = stamp
            await asyncio.sleep(max(0.05, self._clock.real_s(_WATCH_S)))

    async def _poll(self, url: str) -> AsyncIterator[bytes | InputError | None]:
        last = None
        while True:
            try:
                data = await _download(url, self._source)
            except InputError as error:
                last = None
                yield error
            else:
                yield None if data == last else data
                last = data
            await self._clock.sleep(min(self._source.refresh_s, _RETRY_S if self.problem else np.inf))

    def _receive(self, payload: bytes) -> None:
        if payload:
            self._payload = payload
            self._arrived.set()

    async def _messages(self) -> AsyncIterator[bytes | InputError | None]:
        while True:
            await self._clock.wait(self._arrived, _RETRY_S)
            payload, self._payload = self._payload, None
            yield payload
            await self._clock.sleep(_WATCH_S)


def to_json(series: Series, now: float) -> object:
    """The part of a series that is worth keeping across a restart."""
    first = max(0, int(np.searchsorted(series.edges, now - _HISTORY_S)) - 1)
    edges = series.edges[first : int(np.searchsorted(series.edges, now + 2 * _HISTORY_S)) + 1]
    values = series.values[first : first + len(edges) - 1].tolist()
    return {"edges": edges.tolist(), "values": [None if np.isnan(value) else value for value in values]}


def from_json(kept: Any) -> Series | None:
    try:
        series = Series(np.array(kept["edges"], dtype=float), np.array(kept["values"], dtype=float))
    except (TypeError, KeyError, ValueError):
        return None
    return series if len(series.edges) == len(series.values) + 1 > 1 else None


class FeedSet:
    """The feeds of a `[feeds]` section. `recall` gives what `to_json` kept of each before a restart."""

    def __init__(
        self,
        section: BaseModel,
        clock: Clock,
        bus: Bus | None,
        recall: Callable[[str], object],
        changed: Callable[[str, Feed], object],
    ) -> None:
        self.feeds = {
            name: Feed(
                source,
                "prices" if name.endswith("price") else "power",
                clock,
                bus,
                partial(changed, name),
                from_json(recall(name)),
            )
            for name, source in section
            if source
        }

    @property
    def series(self) -> dict[str, Series]:
        return {name: feed.series for name, feed in self.feeds.items() if feed.series}

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for feed in self.feeds.values():
                tasks.create_task(feed.run())
            await asyncio.Future()  # a service runs until it is cancelled, even with nothing to do
