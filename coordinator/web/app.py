"""The coordinator's web app."""

from pathlib import Path

from fastapi import FastAPI

from coordinator.daemon import Coordinator
from coordinator.routing.api import routing_router
from coordinator.web import live, tasks
from drivers.web.pages import pages
from drivers.web.server import make_app, operator_router

#: Modules whose routes need the operator's token. Each has `router(coordinator)`.
_OPERATOR_ROUTES = (live, tasks)


def build_app(coordinator: Coordinator, token: str) -> FastAPI:
    app = make_app("stationd coordinator")

    @app.get("/healthz", tags=["State"])
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    operator = operator_router(app, token)
    for module in _OPERATOR_ROUTES:
        operator.include_router(module.router(coordinator))
    app.include_router(operator)
    if coordinator.routing and coordinator.federation:
        app.include_router(routing_router(coordinator.routing, coordinator.federation, token))
    app.include_router(pages(Path(__file__).with_name("static")))
    return app
