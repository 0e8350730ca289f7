"""The operator's commands. A session is named by its id, so that a late click cannot reach the next car."""

import secrets
from typing import Annotated

from fastapi import APIRouter, HTTPException
from pydantic import Field

from controller.web.context import Context
from controller.web.routes.tags import Tag
from controller.web.wishes import Wishes, apply_wishes
from drivers.charger import Outcome
from drivers.web.server import Body

#: How long the tag of a remote start is let in, for the driver to plug in. In real seconds.
_START_S = 300.0


class SessionChange(Wishes):
    charge_now: Annotated[bool, Field(strict=True)] = Field(False, description="Ignore prices and the peak")
    paused: Annotated[bool, Field(strict=True)] = False


class RemoteStart(Body):
    tag: Tag | None = Field(None, description="By default one is made up for this start")


def _expect(outcome: Outcome) -> None:
    if outcome is Outcome.REJECTED:
        raise HTTPException(409, "the charger refused, or is offline")
    if outcome is Outcome.UNANSWERED:
        raise HTTPException(504, "the charger did not answer, and may still act")


def router(context: Context) -> APIRouter:
    routes, daemon = APIRouter(tags=["Actions"], prefix="/api"), context.daemon

    @routes.patch("/sessions/{session_id}", status_code=204)
    async def change_session(session_id: int, change: SessionChange) -> None:
        """Set energy and departure, charge now, or pause."""
        session = context.running(session_id)
        apply_wishes(context, session, change)
        if "charge_now" in change.model_fields_set:
            session.charge_now = change.charge_now
        if "paused" in change.model_fields_set:
            session.paused = change.paused
        context.changed(session)

    @routes.post("/sessions/{session_id}/stop", status_code=204)
    async def stop_session(session_id: int) -> None:
        """Ask the charger to end the transaction."""
        session = context.running(session_id)
        _expect(await daemon.chargers.remote_stop(session.outlet, session.transaction))
        context.changed()

    @routes.post("/connectors/{charger:path}/{connector}/start", status_code=204)
    async def start_session(charger: str, connector: int, start: RemoteStart | None = None) -> None:
        """Ask the charger to begin a transaction."""
        found, utc = context.connector(charger, connector), daemon.clock.utc()
        if found.session is not None:
            raise HTTPException(409, "a session is running there already")
        tag = (start and start.tag) or f"remote-{secrets.token_hex(6)}"
        daemon.station.fleet.tags.admit(tag, utc, utc + _START_S * daemon.clock.speed)
        _expect(await daemon.chargers.remote_start(found.outlet, tag))
        context.changed()

    @routes.post("/connectors/{charger:path}/{connector}/unlock", status_code=204)
    async def unlock(charger: str, connector: int) -> None:
        """Release the cable. Chargers end a running session first, or refuse."""
        _expect(await daemon.chargers.unlock(context.connector(charger, connector).outlet))
        context.changed()

    return routes
