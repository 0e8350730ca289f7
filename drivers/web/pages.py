"""Pages and their files. They hold no data, so they need no credential."""

import hashlib
from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

_SHARED = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class _File:
    """Kept in memory, so that no request waits for the disk and no path from outside reaches it."""

    def __init__(self, path: Path) -> None:
        self._body, self._type = path.read_bytes(), _TYPES[path.suffix]
        self._headers = {
            "ETag": f'"{hashlib.sha256(self._body).hexdigest()[:16]}"',
            "Cache-Control": "no-cache",
        }

    async def answer(self, request: Request) -> Response:
        if request.headers.get("if-none-match") == self._headers["ETag"]:
            return Response(status_code=304, headers=self._headers)
        return Response(self._body, media_type=self._type, headers=self._headers)


def pages(directory: Path) -> APIRouter:
    """`NAME.html` is `/NAME`, `index.html` is `/`, and the rest joins the shared files in `/static/`."""
    router = APIRouter(include_in_schema=False)
    files: dict[str, Callable[[Request], Awaitable[Response]]] = {}
    for root in (_SHARED, directory):
        for path in root.rglob("*"):
            if path.suffix == ".html":
                router.get("/" if path.stem == "index" else f"/{path.stem}")(_File(path).answer)
            elif path.suffix in _TYPES:
                files[path.relative_to(root).as_posix()] = _File(path).answer

    @router.get("/static/{name:path}")
    async def static(name: str, request: Request) -> Response:
        if name not in files:
            raise HTTPException(404)
        return await files[name](request)

    return router
