"""The back office's part of the live view."""

from typing import Literal

from pydantic import BaseModel, Field

from drivers.web.measures import measure


class RelayView(BaseModel):
    charger: str
    id: str = Field(description="The back office's name for the charger")
    host: str
    link: Literal["up", "down", "pending", "idle"] = Field(
        description="`pending` until its boot is accepted, `idle` while the charger is away and nothing waits"
    )
    problem: str | None
    queued: int
    oldest_s: float | None = Field(description="How long the first message in the queue has waited")
    refused: int = Field(description="Messages that were set aside")
    dropped: int = Field(description="Messages that a full queue gave up")


class BackOfficeView(BaseModel):
    links_up: int = measure("Links up")
    links_down: int = measure("Links down", "Down or pending")
    queued: int = measure("Queued messages")
    refused: int = measure("Refused messages", "Set aside until they are retried or discarded")
    dropped: int = measure("Dropped messages", "Given up by a full queue")
    chargers: list[RelayView]
