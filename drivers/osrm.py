"""Driving times from the table service of an OSRM-compatible router."""

import asyncio
from collections.abc import Sequence
from typing import Annotated

import httpx
from pydantic import BaseModel, Field, ValidationError

MAX_REPLY_BYTES = 1_000_000
_TIMEOUT_S = 3.0
#: httpx would unpack a compressed reply without a limit.
_PLAIN = {"Accept-Encoding": "identity"}
Point = tuple[float, float]  # latitude, longitude
Row = tuple[list[Annotated[float, Field(ge=0, le=1e9)] | None]]


class OsrmError(Exception):
    """The router gave no answer that can be used.

    The message omits the URL, which holds the driver's position.
    """


class _Table(BaseModel):
    durations: Row
    distances: Row


async def table(
    client: httpx.AsyncClient, url: str, origin: Point, places: Sequence[Point]
) -> list[tuple[float, float] | None]:
    """Seconds and kilometres to each place, or None where there is no road."""
    points = ";".join(f"{longitude:.5f},{latitude:.5f}" for latitude, longitude in (origin, *places))
    query = f"{url.rstrip('/')}/table/v1/driving/{points}?sources=0&annotations=duration,distance"
    body = bytearray()
    try:
        async with asyncio.timeout(_TIMEOUT_S), client.stream("GET", query, headers=_PLAIN) as response:
            if response.status_code != 200:
                raise OsrmError(f"it answered with status {response.status_code}")
            if response.headers.get("Content-Encoding", "identity") != "identity":
                raise OsrmError("its answer is compressed, which was not asked for")
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    raise OsrmError(f"its answer is larger than {MAX_REPLY_BYTES} bytes")
        found = _Table.model_validate_json(body)
    except (httpx.HTTPError, TimeoutError) as error:
        raise OsrmError(f"no answer ({type(error).__name__})") from None
    except ValidationError:
        raise OsrmError("its answer is not a table of durations and distances") from None
    seconds, metres = found.durations[0][1:], found.distances[0][1:]
    if not len(seconds) == len(metres) == len(places):
        raise OsrmError("its table has the wrong size")
    return [None if s is None or m is None else (s, m / 1000) for s, m in zip(seconds, metres, strict=True)]
