"""The operator's tags. They travel in bodies, never in URLs, which proxies log."""

from typing import Annotated

from fastapi import APIRouter, HTTPException
from pydantic import AfterValidator, BaseModel, Field

from controller.web.context import Context
from drivers.web.server import Body
from drivers.web.shared import politely


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("should be printable text")
    return text.strip()


Text = Annotated[str, Field(max_length=64), AfterValidator(_printable)]
Tag = Annotated[str, Field(max_length=255, pattern=r"\S"), AfterValidator(_printable)]


class NamedTag(Body):
    tag: Tag


class LabelledTag(NamedTag):
    label: Text = ""


class TagList(BaseModel):
    free_vend: bool = Field(description="Every tag is accepted, so these only give names")
    in_site_file: int = Field(description="How many more the site file lists")
    tags: list[LabelledTag] = Field(description="In lower case, as OCPP compares tags without regard to it")


def router(context: Context) -> APIRouter:
    routes, tags = APIRouter(tags=["Tags"], prefix="/api/tags"), context.daemon.station.fleet.tags

    @routes.get("")
    async def list_tags() -> TagList:
        return TagList(
            free_vend=context.daemon.site.ocpp.free_vend,
            in_site_file=len(tags.listed),
            tags=[
                LabelledTag.model_construct(tag=tag, label=label)
                async for tag, label in politely(list(tags.added.items()))
            ],
        )

    @routes.post("", status_code=204)
    async def add_tag(entry: LabelledTag) -> None:
        """Allow a tag, or change its label. A running session that it started is let in at once."""
        try:
            tags.add(entry.tag, entry.label)
        except ValueError as error:
            raise HTTPException(409, str(error)) from None
        fleet, utc = context.daemon.station.fleet, context.daemon.clock.utc()
        for session in fleet.book.running.values():
            if not session.authorized and fleet.allows(session.charger, session.tag, utc):
                session.authorized = True
                context.changed(session)

    @routes.post("/remove", status_code=204)
    async def remove_tag(entry: NamedTag) -> None:
        """Running sessions go on."""
        if entry.tag.casefold() in tags.listed:
            raise HTTPException(409, "that tag is listed in the site file, and can be removed only there")
        tags.remove(entry.tag)

    return routes
