"""Messages that the back office refuses."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, Field

from controller.services.backoffice.service import BackOffice
from controller.web.context import Context
from drivers.clock import iso

_PAGE = 200


class RefusedMessage(BaseModel):
    id: int
    charger: str
    time: str = Field(description="When it was queued")
    action: str
    problem: str | None
    payload: dict[str, Any] = Field(description="As the charger sent it")


def router(context: Context) -> APIRouter:
    routes, zone = APIRouter(prefix="/api/backoffice", tags=["Back office"]), context.daemon.site.site.zone

    def backoffice() -> BackOffice:
        if context.daemon.backoffice is None:
            raise HTTPException(404, "this site has no back office")
        return context.daemon.backoffice

    @routes.get("/refused")
    async def refused_messages(after: Annotated[int, Query(ge=0, lt=2**63)] = 0) -> list[RefusedMessage]:
        """Those that were set aside, oldest first: up to 200 with an id above `after`."""
        return [
            RefusedMessage(
                id=one.id,
                charger=one.charger,
                time=iso(one.queued, zone),
                action=one.message.action,
                problem=one.problem,
                payload=one.message.payload,
            )
            for one in await backoffice().outbox.refused(after, _PAGE)
        ]

    @routes.post("/retry", status_code=204)
    async def retry_messages() -> None:
        """Send them again now."""
        await backoffice().retry()
        context.changed()

    @routes.post("/discard", status_code=204)
    async def discard_messages() -> None:
        """Delete them, and reset the count of dropped messages."""
        await backoffice().discard()
        context.changed()

    return routes
