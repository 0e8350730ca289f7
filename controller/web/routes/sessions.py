"""Session history and its export."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterator
from datetime import datetime
from typing import IO, Annotated

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field, PlainSerializer

from controller.ledger.session import Session
from controller.web.context import Context
from controller.web.history import sessions_between
from controller.web.wishes import utc_of
from drivers.files.export import BYTE_ORDER_MARK, Row, Sheet, csv_text

_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_BATCH = 50
_ORPHAN_DAYS, _MOST_ORPHANS = 31, 100
Moment = Annotated[datetime, PlainSerializer(lambda one: one.isoformat(timespec="seconds"), str, "json")]
Span = tuple[float, float]


class PastSession(BaseModel):
    """The fields are also the columns of an export."""

    id: int
    charger: str
    connector: int
    started: Moment
    ended: Moment | None = Field(description="Null while it runs")
    energy_kwh: float
    discharged_kwh: float
    max_kw: float
    cost: float | None = Field(description="What its energy cost the site. Null without a tariff")
    tag: str | None
    label: str | None
    end_reason: str


class OrphanStop(BaseModel):
    charger: str
    transaction: str
    time: Moment
    register_kwh: float | None


def _past(context: Context, session: Session) -> PastSession:
    site, labels = context.daemon.site, context.daemon.station.fleet.tags.added
    return PastSession(
        id=session.id,
        charger=session.charger,
        connector=session.connector,
        started=datetime.fromtimestamp(session.started, site.site.zone),
        ended=None if session.ended is None else datetime.fromtimestamp(session.ended, site.site.zone),
        energy_kwh=round(session.energy_kwh, 4),
        discharged_kwh=round(session.discharged_kwh, 4),
        max_kw=round(session.max_kw, 2),
        cost=round(session.cost, 4) if site.tariff else None,
        tag=session.tag,
        label=labels.get((session.tag or "").casefold()) or None,
        end_reason=session.end_reason,
    )


async def _batches(context: Context, span: Span) -> AsyncIterator[list[Row]]:
    batch: list[Row] = []
    async for session in sessions_between(context.daemon.station.ledger, *span):
        if not session.orphan:
            batch.append(list(vars(_past(context, session)).values()))
        if len(batch) == _BATCH:
            yield batch
            batch = []
    yield batch


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        while chunk := file.read(1 << 16):
            yield chunk


def _attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def router(context: Context) -> APIRouter:
    routes, daemon = APIRouter(tags=["History"], prefix="/api"), context.daemon
    ledger, one_workbook = daemon.station.ledger, asyncio.Lock()

    async def span_of(
        since: Annotated[
            datetime | None, Query(description="Started at or after; local without an offset")
        ] = None,
        until: Annotated[datetime | None, Query(description="Started before")] = None,
    ) -> Span:
        return utc_of(context, since) if since else -math.inf, utc_of(context, until) if until else math.inf

    @routes.get("/sessions", response_model=list[PastSession])
    async def sessions(
        span: Annotated[Span, Depends(span_of)],
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
        before: Annotated[int | None, Query(description="The last id of the page before")] = None,
    ) -> Response:
        """Running and ended sessions, newest first."""
        rows = []
        async for session in sessions_between(ledger, *span):
            if not session.orphan and (before is None or session.id < before):
                rows.append(_past(context, session).model_dump_json())
                if len(rows) == limit:
                    break
        return Response(f"[{','.join(rows)}]", media_type="application/json")

    @routes.get("/sessions.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
    async def sessions_csv(span: Annotated[Span, Depends(span_of)]) -> Response:
        async def lines() -> AsyncIterator[str]:
            yield BYTE_ORDER_MARK + csv_text([list(PastSession.model_fields)])
            async for batch in _batches(context, span):
                yield csv_text(batch)

        return StreamingResponse(lines(), media_type="text/csv", headers=_attachment("sessions.csv"))

    @routes.get("/sessions.xlsx", response_class=Response, responses={200: {"content": {_XLSX: {}}}})
    async def sessions_xlsx(span: Annotated[Span, Depends(span_of)]) -> Response:
        """Times are the site's local ones."""
        async with one_workbook:
            sheet = await asyncio.to_thread(Sheet, "Sessions", list(PastSession.model_fields))
            async for batch in _batches(context, span):
                await asyncio.to_thread(sheet.extend, batch)
            file = await asyncio.to_thread(sheet.finish)
        return StreamingResponse(_chunks(file), media_type=_XLSX, headers=_attachment("sessions.xlsx"))

    @routes.get("/orphan-stops")
    async def orphan_stops() -> list[OrphanStop]:
        """Stops of the last month that fit no session. Their energy is in no total."""
        return [
            OrphanStop(
                charger=one.charger,
                transaction=one.transaction,
                time=datetime.fromtimestamp(one.started, daemon.site.site.zone),
                register_kwh=one.stop_kwh,
            )
            async for one in sessions_between(ledger, daemon.clock.utc() - _ORPHAN_DAYS * 86_400)
            if one.orphan
        ][:_MOST_ORPHANS]

    return routes
