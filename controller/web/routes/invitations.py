"""The invitation page's API. Its bearer token is an invitation's id, and after acceptance a secret."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel, Field

from controller.services.demand_response.recruiter import InvitationError
from controller.services.demand_response.recruits import Recruit, State
from controller.services.demand_response.reports import moment
from controller.web.context import Context
from drivers.mqtt.tasks import Invitation
from drivers.web.access import Bearer, RateLimit, client_of
from drivers.web.server import Body

_READS_PER_MINUTE, _CHANGES_PER_MINUTE = 120, 30


class Acceptance(Body):
    arrival_min: Annotated[float, Field(ge=0, le=480, strict=True)] = Field(description="At the earliest")
    discharge_floor: Annotated[float, Field(ge=0.1, le=1, strict=True)] = Field(
        0.3, description="For peak shaving: the state of charge that the car keeps"
    )
    tag: Annotated[str, Field(pattern=r"^[!-~]{1,20}$")] | None = Field(
        None, description="The card that will start the session. Without one, start it from here"
    )


class RecruitView(BaseModel):
    id: str
    task: str
    state: State
    discharges: bool
    charger: str | None
    connector: int | None
    arrival: datetime = Field(description="When to come: later than offered if the car is not needed yet")
    until: datetime
    agreed_kwh: float
    subsidy_per_kwh: float
    energy_kwh: float
    #: These three are known once the driver's part is over.
    paid_kwh: float
    waiting_min: float
    payment: float
    currency: str | None


class Accepted(BaseModel):
    secret: str = Field(description="The bearer token for this agreement")
    recruit: RecruitView


def recruit_view(context: Context, recruit: Recruit) -> RecruitView:
    booking, tariff = context.daemon.reservations.bookings.get(recruit.booking), context.daemon.site.tariff
    outlet = booking.outlet if booking else None
    return RecruitView(
        id=recruit.id,
        task=recruit.task,
        state=recruit.state,
        discharges=recruit.discharges,
        charger=outlet.charger if outlet else None,
        connector=outlet.connector if outlet else None,
        arrival=moment(recruit.arrival),
        until=moment(recruit.until),
        agreed_kwh=recruit.agreed_kwh,
        subsidy_per_kwh=recruit.subsidy_per_kwh,
        energy_kwh=round(recruit.energy_kwh, 3),
        paid_kwh=round(recruit.paid_kwh, 3),
        waiting_min=round(recruit.waiting_min, 1),
        payment=round(recruit.payment, 4),
        currency=tariff.currency if tariff else None,
    )


def router(context: Context) -> APIRouter:
    routes, service = APIRouter(tags=["Driver"], prefix="/api/driver"), context.daemon.response
    recruiter, clock = service.recruiter, context.daemon.clock
    reads, changes = RateLimit(_READS_PER_MINUTE), RateLimit(_CHANGES_PER_MINUTE)
    if recruiter is None:
        return routes

    def refuse(what: str) -> HTTPException:
        return HTTPException(401, f"this {what} is no longer valid", {"WWW-Authenticate": "Bearer"})

    async def invited(request: Request, bearer: Bearer) -> Invitation:
        invitation = recruiter.find(bearer.credentials) if bearer else None
        reads.check(f"{client_of(request)} {invitation is None}")
        if invitation is None:
            raise refuse("invitation")
        return invitation

    async def agreed(request: Request, bearer: Bearer) -> Recruit:
        recruit = recruiter.holder_of(bearer.credentials) if bearer else None
        reads.check(recruit.id if recruit else f"{client_of(request)} True")
        if recruit is None:
            raise refuse("agreement")
        return recruit

    @routes.get("/invitation")
    async def show_invitation(invitation: Annotated[Invitation, Depends(invited)]) -> Invitation:
        return invitation

    @routes.post("/invitation", status_code=201)
    async def accept(
        request: Request, invitation: Annotated[Invitation, Depends(invited)], terms: Acceptance
    ) -> Accepted:
        """Reserves a connector at the invitation's subsidy."""
        changes.check(client_of(request))
        try:
            recruit, secret = recruiter.accept(
                invitation.id, terms.arrival_min, terms.discharge_floor, terms.tag, clock.now()
            )
        except InvitationError as error:
            raise HTTPException(409, str(error)) from None
        await service.booked()
        return Accepted(secret=secret, recruit=recruit_view(context, recruit))

    @routes.get("/recruit")
    async def show_agreement(recruit: Annotated[Recruit, Depends(agreed)]) -> RecruitView:
        return recruit_view(context, recruit)

    @routes.post("/recruit/start", status_code=204)
    async def start(recruit: Annotated[Recruit, Depends(agreed)]) -> None:
        """Ask the reserved charger to begin, once the car is plugged in."""
        changes.check(recruit.id)
        if recruit.state != "expected" or (booking := recruiter.recruits.booking(recruit)) is None:
            raise HTTPException(409, "there is no reservation to start")
        booking.starts_asked += 1
        await service.booked()

    @routes.delete("/recruit")
    async def withdraw(recruit: Annotated[Recruit, Depends(agreed)]) -> RecruitView:
        """Back out. What has flowed is paid for."""
        changes.check(recruit.id)
        recruiter.recruits.withdraw(recruit, clock.now())
        context.changed()
        await service.booked()
        return recruit_view(context, recruit)

    return routes
