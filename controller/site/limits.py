"""Limits that come from outside the wiring, and the causes that every limit carries."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Cause(StrEnum):
    CHARGER = "charger"  # its own rating: nothing else holds the car back
    CAR = "car"
    CIRCUIT = "circuit"
    SITE = "site"
    PRICE = "price"
    PEAK = "peak"
    GRID_OPERATOR = "grid_operator"
    FEEDER = "feeder"
    BACKOFFICE = "backoffice"
    FAILSAFE = "failsafe"
    PAUSED = "paused"
    TURN = "turn"
    SWITCHING = "switching"  # the minimum off time
    SETTLING = "settling"  # another car has yet to show its drop


class Reason(NamedTuple):
    cause: Cause
    subject: str = ""  # the circuit, meter or task


@dataclass(frozen=True, slots=True)
class Cap:
    """A hard limit on the site's exchange with the grid, from `start` until `end`."""

    start: float
    end: float
    reason: Reason
    import_kw: float = math.inf
    export_kw: float = math.inf


@dataclass(frozen=True, slots=True)
class Goal:
    """An import that the site is paid to hold. Missing it costs `value_per_kwh` either way."""

    start: float
    end: float
    reason: Reason
    import_kw: float
    value_per_kwh: float
