"""The plan ahead, and the month so far."""

import asyncio

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field

from controller.planning.plan import Plan
from controller.site.tariff import month_bounds
from controller.web.context import Context
from controller.web.history import sessions_between
from controller.web.savings import Savings, Stay, savings_of
from drivers.clock import DAY_S, iso
from drivers.web.shared import SharedView

_PLAN_LASTS_S, _MONTH_LASTS_S = 2.0, 60.0
#: A session that began this long before the month may still reach into it.
_LONGEST_STAY_S = 14 * DAY_S
_SERIES = ("import_kw", "cars_kw", "battery_kw", "pv_kw", "load_kw", "price_per_kwh")


class Slots(BaseModel):
    edges: list[float] = Field(description="Unix times. Each other list has a value between each two")


class PlanView(Slots):
    """Site totals count the cars that are expected too."""

    import_kw: list[float]
    cars_kw: list[float]
    battery_kw: list[float]
    pv_kw: list[float]
    load_kw: list[float]
    price_per_kwh: list[float]


class EnvelopeView(Slots):
    """Any total power of the present cars between these two meets their needs."""

    lower_kw: list[float]
    upper_kw: list[float]


# The name is part of the published OpenAPI document.
class PlanAndEnvelope(BaseModel):
    plan: PlanView | None
    envelope: EnvelopeView | None


class Month(BaseModel):
    start: str
    sessions: int
    savings: Savings | None = Field(description="Null without a tariff")


def _plan_view(plan: Plan) -> PlanView:
    return PlanView(
        edges=plan.edges.tolist(), **{name: getattr(plan, name).round(4).tolist() for name in _SERIES}
    )


async def _month(context: Context) -> Month:
    station, site, utc = context.daemon.station, context.daemon.site, context.daemon.clock.utc()
    start = month_bounds(utc, site.site.zone)[0]
    stays = [
        Stay(one.started, one.ended or utc, one.energy_kwh - one.discharged_kwh, one.max_kw)
        async for one in sessions_between(station.ledger, start - _LONGEST_STAY_S, utc)
        if not one.orphan and (one.ended or utc) > start
    ]
    quarters, savings = [], None
    station.quarters.save()
    for day in range(int((utc - start) // DAY_S) + 1):
        quarters += station.ledger.quarters(start + day * DAY_S, min(start + (day + 1) * DAY_S, utc))
        await asyncio.sleep(0)
    if site.tariff and quarters:
        savings = await asyncio.to_thread(
            savings_of, site, site.tariff, quarters, stays, dict(station.series)
        )
    return Month(start=iso(start, site.site.zone), sessions=len(stays), savings=savings)


def router(context: Context) -> APIRouter:
    routes, daemon = APIRouter(tags=["State"], prefix="/api"), context.daemon

    async def describe_plan() -> PlanAndEnvelope:
        plan, envelope = daemon.station.plan, daemon.coordination.envelope
        return PlanAndEnvelope(
            plan=_plan_view(plan) if plan else None,
            envelope=EnvelopeView.model_validate(envelope, from_attributes=True) if envelope else None,
        )

    shared_plan = SharedView(describe_plan, _PLAN_LASTS_S)
    shared_month = SharedView(lambda: _month(context), daemon.clock.real_s(_MONTH_LASTS_S))

    @routes.get("/plan", response_model=PlanAndEnvelope)
    async def plan(request: Request) -> Response:
        """Power and prices slot by slot, and the cars' flexibility."""
        return await shared_plan.respond(request)

    @routes.get("/month", response_model=Month)
    async def month(request: Request) -> Response:
        """Savings against uncontrolled charging in this calendar month. Up to a minute old."""
        return await shared_month.respond(request)

    return routes
