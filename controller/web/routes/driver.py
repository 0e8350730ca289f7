"""The driver page's API. Its bearer token is a connector's code, and after the claim the session's secret."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel, Field

from controller.chargers.connector import Connector
from controller.ledger.session import Session
from controller.web.connectors import connector_view
from controller.web.context import Context
from controller.web.views import ConnectorView
from controller.web.wishes import Wishes, apply_wishes
from drivers.clock import iso
from drivers.web.access import Bearer, RateLimit, client_of

_READS_PER_MINUTE, _CHANGES_PER_MINUTE, _CLAIMS_PER_MINUTE = 90, 12, 6


class Place(BaseModel):
    site: str
    charger: str
    connector: int
    simulated: bool
    time: str
    timezone: str
    currency: str | None


class Welcome(Place):
    claim: Literal["open", "no_session", "closed"]


class Claimed(BaseModel):
    secret: str = Field(description="The bearer token for this session, until it ends")


class DriverView(Place):
    view: ConnectorView


def _refuse() -> HTTPException:
    return HTTPException(401, "this code or session is no longer valid", {"WWW-Authenticate": "Bearer"})


def _place(context: Context, connector: Connector) -> dict[str, object]:
    site = context.daemon.site
    return connector.outlet._asdict() | {
        "site": site.site.id,
        "simulated": connector.charger.settings.simulated,
        "time": iso(context.daemon.clock.utc(), site.site.zone),
        "timezone": site.site.timezone,
        "currency": site.tariff.currency if site.tariff else None,
    }


def router(context: Context) -> APIRouter:
    routes, claims, daemon = APIRouter(tags=["Driver"], prefix="/api/driver"), context.claims, context.daemon
    reads, changes, attempts = map(RateLimit, (_READS_PER_MINUTE, _CHANGES_PER_MINUTE, _CLAIMS_PER_MINUTE))

    async def coded(request: Request, bearer: Bearer) -> Connector:
        outlet = claims.outlet_of(bearer.credentials) if bearer else None
        reads.check(f"{client_of(request)} {outlet}")
        if outlet is None:
            raise _refuse()
        return context.connector(*outlet)

    async def claimed(request: Request, bearer: Bearer) -> Session:
        session = claims.session_of(bearer.credentials) if bearer else None
        reads.check(str(session.id) if session else f"{client_of(request)} None")
        if session is None:
            raise _refuse()
        return session

    @routes.get("/connector")
    async def welcome(connector: Annotated[Connector, Depends(coded)]) -> Welcome:
        """Which connector a code belongs to, and whether its session can be claimed."""
        session = connector.session
        claim = "no_session" if session is None else "open" if claims.is_open(session) else "closed"
        return Welcome.model_validate(_place(context, connector) | {"claim": claim})

    @routes.post("/claim", status_code=201)
    async def claim(request: Request, connector: Annotated[Connector, Depends(coded)]) -> Claimed:
        """Works once for each session, in its first ten minutes."""
        attempts.check(f"{client_of(request)} {connector.outlet}")
        if connector.session is None or not claims.is_open(connector.session):
            raise HTTPException(409, "there is no session here that can be claimed")
        secret = claims.claim(connector.session)
        context.changed()
        return Claimed(secret=secret)

    @routes.get("/session")
    async def own_session(session: Annotated[Session, Depends(claimed)]) -> DriverView:
        connector = context.connector(*session.outlet)
        view = connector_view(daemon.station, connector, daemon.clock.now())
        return DriverView.model_validate(_place(context, connector) | {"view": view})

    @routes.patch("/session", status_code=204)
    async def state_wishes(session: Annotated[Session, Depends(claimed)], wishes: Wishes) -> None:
        """Say how much and by when, and whether the site may use the car's battery."""
        changes.check(str(session.id))
        apply_wishes(context, session, wishes)

    return routes
