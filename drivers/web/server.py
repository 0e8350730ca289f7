"""An app with safe defaults, and a server for it that lives in the daemon's event loop."""

import asyncio
import contextlib
import socket
from collections.abc import Iterator
from typing import Any

import uvicorn
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from drivers.errors import InputError
from drivers.settings import HostPort
from drivers.web.access import TokenGate

MAX_BODY_BYTES = 256 * 1024
_MAX_CONNECTIONS = 2000
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'self'; img-src 'self' data: blob:; "
        b"frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    ),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
]


class _Fence:
    """Adds the security headers, and refuses a body as soon as it passes the limit."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = 0

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MAX_BODY_BYTES:
                raise HTTPException(413, f"the body is larger than {MAX_BODY_BYTES} bytes")
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = message["headers"] = [*message.get("headers", ()), *_HEADERS]
                if all(name != b"cache-control" for name, _ in headers):
                    headers.append((b"cache-control", b"no-store"))
            await send(message)

        await self._app(scope, counted, with_headers)


async def _invalid(_: Request, error: Exception) -> JSONResponse:
    """Names the field and the cause. The input is not echoed: it may be a secret, or not JSON at all."""
    problems = error.errors() if isinstance(error, RequestValidationError) else ()
    detail = [{"loc": one["loc"], "msg": one["msg"], "type": one["type"]} for one in problems]
    return JSONResponse({"detail": detail}, 422)


class Body(BaseModel):
    """A request's JSON. A misspelt key is an error, not a change that silently does nothing."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)


class Problem(BaseModel):
    detail: str


def make_app(title: str) -> FastAPI:
    """FastAPI's own documentation pages are off, because they load scripts from a CDN."""
    app = FastAPI(title=title, version="1", docs_url=None, redoc_url=None, openapi_url=None)
    app.add_middleware(_Fence)
    app.add_exception_handler(RequestValidationError, _invalid)
    return app


def operator_router(app: FastAPI, token: str) -> APIRouter:
    """Routes for the holder of `token`, with the app's OpenAPI document. Fill it, then include it."""
    router = APIRouter(
        dependencies=[Depends(TokenGate({"operator": token}))],
        responses={"4XX": {"model": Problem, "description": "Refused, with the cause"}},
    )

    @router.get("/api/openapi.json", summary="This document")
    async def openapi() -> dict[str, Any]:
        return await asyncio.to_thread(app.openapi)

    return router


class _Embedded(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Install no signal handlers, because the daemon has its own."""
        yield


class WebServer:
    """An HTTP server. It binds when constructed, so that a taken port is an error at start-up."""

    def __init__(self, listen: HostPort) -> None:
        family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        try:
            self._socket = socket.create_server(listen, family=family, backlog=_MAX_CONNECTIONS)
        except OSError as error:
            cause = str(error.strerror).partition(" (while attempting")[0]
            raise InputError(f"http.listen: cannot listen on {listen}: {cause}") from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.address = HostPort(listen.host, self._socket.getsockname()[1])

    async def serve(self, app: ASGIApp) -> None:
        """Serve until cancelled."""
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="warning",
            access_log=False,
            lifespan="off",
            ws="none",
            server_header=False,
            limit_concurrency=_MAX_CONNECTIONS,
            timeout_graceful_shutdown=1,
        )
        server = _Embedded(config)
        serving = asyncio.create_task(server.serve([self._socket]))
        try:
            await asyncio.shield(serving)
        finally:
            server.should_exit = True
            await serving

    def close(self) -> None:
        self._socket.close()
