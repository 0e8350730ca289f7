"""Controls of simulated hardware. A station with none has none of these routes."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from controller.web.context import Context
from controller.web.routes.tags import Tag
from drivers.web.server import Body


class Place(BaseModel):
    charger: str
    connector: int


class SimulatedConnector(Place):
    plugged: bool


class Controls(BaseModel):
    extra_load_kw: float
    max_extra_load_kw: float
    meter_alive: bool | None = Field(description="Null without a simulated meter")
    connectors: list[SimulatedConnector]


class ControlChange(Body):
    extra_load_kw: float | None = Field(None, description="On top of the building's own")
    meter_alive: bool | None = None


class NewCar(Body):
    """Whatever is left out, the simulator chooses."""

    charger: str | None = None
    connector: int | None = None
    tag: Tag | None = None
    energy_kwh: float | None = None
    stay_h: float | None = None


def router(context: Context) -> APIRouter:
    routes, simulator = APIRouter(tags=["Simulator"], prefix="/api/simulator"), context.simulator
    if simulator is None:
        return routes

    @contextmanager
    def acting() -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise HTTPException(409, str(error)) from None
        context.changed()

    @routes.get("")
    async def controls() -> Controls:
        return Controls.model_validate(simulator.controls())

    @routes.patch("", status_code=204)
    async def change_controls(change: ControlChange) -> None:
        """Raise the building's load, or silence the meter."""
        with acting():
            if change.extra_load_kw is not None:
                simulator.set_extra_load(change.extra_load_kw)
            if change.meter_alive is not None:
                simulator.set_meter_alive(change.meter_alive)

    @routes.post("/cars", status_code=201)
    async def plug_in(car: NewCar | None = None) -> Place:
        with acting():
            charger, connector = simulator.plug_in(**(car or NewCar.model_validate({})).model_dump())
        return Place(charger=charger, connector=connector)

    @routes.delete("/cars/{charger:path}/{connector}", status_code=204)
    async def unplug(charger: str, connector: int) -> None:
        with acting():
            simulator.unplug(charger, connector)

    return routes
