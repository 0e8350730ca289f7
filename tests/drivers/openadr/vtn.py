"""A small OpenADR server on loopback. It refuses what the OpenAPI documents of 3.0 and 3.1 forbid."""

import asyncio
import contextlib
import re
from urllib.parse import parse_qs

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response

from drivers.clock import iso
from drivers.settings import HostPort
from drivers.web.server import WebServer

SECRET = "a-client-secret"
QUERIES = {
    "3.0": {"programID", "targetType", "targetValues", "skip", "limit"},
    "3.1": {"programID", "targets", "skip", "limit", "active"},
}


def event(name="e1", start=None, duration="PT1H", intervals=None, **fields):
    """`intervals` is a list of {payload type: value or values}."""
    period = {"start": start if isinstance(start, str) else iso(start), "duration": duration}
    return {
        "id": name,
        "objectType": "EVENT",
        "programID": "p1",
        "intervalPeriod": period | fields.pop("period", {}),
        "intervals": [
            {
                "id": number,
                "payloads": [
                    {"type": kind, "values": value if isinstance(value, list) else [value]}
                    for kind, value in payloads.items()
                ],
            }
            for number, payloads in enumerate(intervals or [])
        ],
    } | fields


def check_report(report, version):
    ids = {"eventID", "programID"} if version == "3.0" else {"eventID"}
    assert (
        ids | {"clientName", "resources"}
        <= report.keys()
        <= ids | {"clientName", "resources", "payloadDescriptors"}
    )
    assert all(re.fullmatch(r"[a-zA-Z0-9_-]{1,128}", report[key]) for key in ids)
    assert all(one["objectType"] == "REPORT_PAYLOAD_DESCRIPTOR" for one in report["payloadDescriptors"])
    for interval in (one for resource in report["resources"] for one in resource["intervals"]):
        assert type(interval["id"]) is int
        assert re.fullmatch(r"PT\d+S", interval["intervalPeriod"]["duration"])
        assert all(one.keys() == {"type", "values"} for one in interval["payloads"])


class Vtn:
    def __init__(self, version):
        self.version, self.events, self.reports = version, [], []
        self.programs = [{"id": "p1", "programName": "Flex"}]
        self.logins, self.polls, self.token, self.page = 0, 0, None, 50
        #: Stands in for the reply to /events.
        self.reply = None
        self.token_url = None

    @property
    def settings(self):
        return {"url": self.url, "version": self.version, "client_id": "ven", "client_secret": SECRET}

    def _admit(self, request):
        if self.token is None or request.headers.get("authorization") != f"Bearer {self.token}":
            raise HTTPException(401)

    def _list(self, request, objects):
        self._admit(request)
        query = request.query_params
        skip, limit = int(query.get("skip", 0)), int(query.get("limit", 50))
        if limit > 50 or not query.keys() <= QUERIES[self.version]:
            raise HTTPException(400)
        if self.version == "3.1":
            asked = set(query.getlist("targets"))
            objects = [one for one in objects if not _targets(one) or asked & _targets(one)]
        return objects[skip : skip + min(limit, self.page)]

    def app(self):
        routes = APIRouter(prefix="/openadr3")

        @routes.get("/auth/server")
        async def server():
            if self.version == "3.0":
                raise HTTPException(404)
            return {"tokenURL": self.token_url or f"{self.url}/oauth"}

        @routes.post("/auth/token" if self.version == "3.0" else "/oauth")
        async def login(request: Request):
            form = parse_qs((await request.body()).decode())
            if form != {
                "grant_type": ["client_credentials"],
                "client_id": ["ven"],
                "client_secret": [SECRET],
            }:
                raise HTTPException(400, f"invalid_client {form}")
            self.logins += 1
            self.token = f"issued-token-{self.logins}"
            return {"access_token": self.token, "token_type": "Bearer"}

        @routes.get("/programs")
        async def programs(request: Request):
            return self._list(request, self.programs)

        @routes.get("/events")
        async def events(request: Request):
            self.polls += request.query_params.get("skip") == "0"
            return Response(*self.reply) if self.reply else self._list(request, self.events)

        @routes.post("/reports", status_code=201)
        async def report(request: Request):
            self._admit(request)
            check_report(body := await request.json(), self.version)
            self.reports.append(body)
            return body | {"id": str(len(self.reports))}

        app = FastAPI()
        app.include_router(routes)
        return app


def _targets(one):
    return set(one.get("targets") or ()) if isinstance(one, dict) else set()


@contextlib.asynccontextmanager
async def serving(app):
    with contextlib.closing(WebServer(HostPort("127.0.0.1", 0))) as web:
        task = asyncio.create_task(web.serve(app))
        try:
            yield f"http://{web.address}"
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


@contextlib.asynccontextmanager
async def vtn(version="3.1"):
    server = Vtn(version)
    async with serving(server.app()) as url:
        server.url = f"{url}/openadr3"
        yield server
