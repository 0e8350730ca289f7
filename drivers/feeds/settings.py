"""The keys that say where a series comes from."""

from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, model_validator

from drivers.files.options import TableOptions
from drivers.settings import LocalPath


class Source(TableOptions):
    """One of `file`, `url` and `topic`, with the keys that say how to read its table."""

    file: LocalPath | None = None
    #: Secret, because publishers put API keys in the query.
    url: SecretStr | None = None
    topic: Annotated[str, Field(pattern=r"^[^#+\x00-\x1f]+$", max_length=512)] | None = None
    #: Sent to `url` as a bearer token.
    token: Annotated[SecretStr, Field(min_length=1)] | None = None
    refresh_s: Annotated[float, Field(ge=10, le=86400, strict=True)] = 900

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(place is not None for place in (self.file, self.url, self.topic)) != 1:
            raise ValueError("needs exactly one of file, url and topic")
        if self.token and not self.url:
            raise ValueError("token needs url")
        if self.url:
            parts = urlsplit(self.url.get_secret_value())
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError("url should start with http:// or https:// and name a host")
        return self

    @property
    def label(self) -> str:
        """The source's name in messages, without secrets."""
        if self.url:
            return urlsplit(self.url.get_secret_value()).hostname or ""
        return str(self.file or self.topic)
