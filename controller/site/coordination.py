"""The site file's keys for coordination and for outside series."""

from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from drivers.feeds.settings import Source
from drivers.settings import NonNegative, Settings


class Coordination(Settings):
    """`[coordination]`: the band that holds whenever the coordinator has granted no other."""

    default_import_kw: NonNegative
    #: By default the same as for import.
    default_export_kw: NonNegative | None = None

    @property
    def default_kw(self) -> tuple[float, float]:
        export_kw = self.default_export_kw
        return self.default_import_kw, self.default_import_kw if export_kw is None else export_kw


class SiteFeeds(Settings):
    """`[feeds]`."""

    price: Source | None = None
    export_price: Source | None = None
    load: Source | None = None
    pv: Source | None = None


def _has_broker(section: Coordination | SiteFeeds | None, info: ValidationInfo) -> object:
    by_topic = isinstance(section, SiteFeeds) and any(source and source.topic for _, source in section)
    # A broken [mqtt] is missing from the data, and has an error of its own.
    if (by_topic or isinstance(section, Coordination)) and info.data.get("mqtt", True) is None:
        raise ValueError("needs an [mqtt] section")
    return section


CoordinationSection = Annotated[Coordination | None, AfterValidator(_has_broker)]
FeedsSection = Annotated[SiteFeeds, AfterValidator(_has_broker)]
