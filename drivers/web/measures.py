"""Measurements declared on response models. A field made by `measure` appears in every output."""

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cache
from typing import Any, NamedTuple

from fastapi import Response
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from pydantic import BaseModel, Field

from drivers.web.shared import politely

#: By the last word of a field's name.
_UNITS = {"kw": "kW", "kwh": "kWh", "a": "A", "s": "s", "soc": "%", "pu": "pu"}
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_PROCESS = ProcessCollector(registry=None)


class Measure(NamedTuple):
    name: str
    title: str
    description: str
    unit: str | None
    kind: Any  # the field's type


class Group(NamedTuple):
    """Views of one type, whose metrics are named `prefix` + field."""

    prefix: str
    views: Sequence[tuple[dict[str, str], BaseModel]]  # each with its labels


def measure(title: str, note: str = "") -> Any:
    """Declare a field as a measurement.

    Its name ends in its unit. None is unknown, and never shown as zero.
    """
    return Field(title=title, description=note or None, json_schema_extra={"x-measure": True})


@cache
def measures_of(model: type[BaseModel]) -> tuple[Measure, ...]:
    return tuple(
        Measure(
            name,
            field.title or name,
            ". ".join(filter(None, (field.title, field.description))),
            None if "_per_" in name else _UNITS.get(name.rpartition("_")[2]),
            field.annotation,
        )
        for name, field in model.model_fields.items()
        if field.json_schema_extra == {"x-measure": True}
    )


class _Families:
    def __init__(self, *families: Metric) -> None:
        self.collect = lambda: families


def _text(*families: Metric) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Families(*families))
    return generate_latest(registry)


def _families(group: Group) -> Iterator[Metric]:
    """The group's Prometheus metrics.

    An enum becomes a label on a sample of 1. Free text would make endless series, and is left out.
    """
    for one in measures_of(type(group.views[0][1])) if group.views else ():
        family = Metric(group.prefix + one.name, one.description, "gauge")
        for labels, view in group.views:
            value = getattr(view, one.name)
            if isinstance(value, Enum):
                family.add_sample(family.name, labels | {one.name: value.value}, 1)
            elif isinstance(value, int | float):
                family.add_sample(family.name, labels, value)
        if family.samples:
            yield family


async def prometheus(*groups: Group) -> Response:
    families = (family for group in groups for family in _families(group))
    parts = [_text(family) async for family in politely(families)]
    return Response(b"".join(parts) + _text(*_PROCESS.collect()), media_type=_CONTENT_TYPE)
