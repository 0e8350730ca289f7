"""The operator's side of the driver page: QR codes, and taking a session back from a phone."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, Field

from controller.web.context import Context
from drivers.web.shared import politely


class Code(BaseModel):
    charger: str
    connector: int
    url: str
    modules: list[str] = Field(description="The QR code's rows, with 1 for dark, and without the quiet zone")


def _modules(url: str) -> list[str]:
    import segno

    # Choosing the best of the eight masks would take eight times as long.
    return ["".join(map(str, row)) for row in segno.make_qr(url, error="m", mask=2).matrix]


def router(context: Context) -> APIRouter:
    routes, daemon = APIRouter(tags=["Driver codes"], prefix="/api"), context.daemon

    @routes.get("/codes")
    async def codes(
        request: Request, charger: Annotated[str | None, Query(description="Only this one's")] = None
    ) -> list[Code]:
        """Each connector's link to the driver page. It begins with `http.public_url`, if that is set."""
        base, found = (daemon.site.http.public_url or str(request.base_url)).rstrip("/"), []
        async for outlet in politely(
            [one for one in daemon.station.connectors if charger in (None, one.charger)]
        ):
            url = f"{base}/driver#{context.claims.code(outlet)}"
            found.append(Code(**outlet._asdict(), url=url, modules=_modules(url)))
        return found

    @routes.post("/codes/renew", status_code=204)
    async def renew_codes() -> None:
        """Void every printed code. Sessions that are claimed stay so."""
        context.claims.renew_codes()
        await daemon.writer.flush()

    @routes.delete("/sessions/{session_id}/claim", status_code=204)
    async def release_session(session_id: int) -> None:
        """Shut out the phone that holds a session, and let it be claimed again for ten minutes."""
        session = context.running(session_id)
        context.claims.reopen(session)
        context.changed(session)

    return routes
