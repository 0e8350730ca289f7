"""The station's web app."""

from pathlib import Path

from fastapi import FastAPI, HTTPException

from controller.web.context import Context
from controller.web.routes import (
    actions,
    backoffice,
    codes,
    driver,
    invitations,
    live,
    plan,
    sessions,
    simulator,
    tags,
    tasks,
)
from drivers.web.pages import pages
from drivers.web.server import make_app, operator_router

#: Behind the operator's token. Each has `router(context)`.
_OPERATOR_ROUTES = (
    live,
    plan,
    sessions,
    actions,
    tags,
    codes,
    simulator,
    tasks,
    backoffice,
)
_GUARD_SILENT_S = 10


def build_app(context: Context, token: str) -> FastAPI:
    app, daemon = make_app("stationd"), context.daemon

    @app.get("/healthz", tags=["State"])
    async def health() -> dict[str, str]:
        """503 once the guard has stopped."""
        if daemon.clock.real_s(daemon.clock.mono() - daemon.last_tick) > _GUARD_SILENT_S:
            raise HTTPException(503, "the guard has stopped")
        return {"status": "ok"}

    operator = operator_router(app, token)
    for module in _OPERATOR_ROUTES:
        operator.include_router(module.router(context))
    app.include_router(operator)
    app.include_router(driver.router(context))
    app.include_router(invitations.router(context))
    app.include_router(pages(Path(__file__).with_name("static")))
    return app
