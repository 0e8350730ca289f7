"""One tick's frozen input to the guard, and its output."""

from dataclasses import dataclass
from typing import NamedTuple

from controller.guard.directive import Directive
from controller.site.limits import Reason
from controller.site.wiring import Loads


class Draw(NamedTuple):
    """The range that a current lies in right now, given the age of its reading."""

    low_a: float
    likely_a: float
    high_a: float


@dataclass(slots=True)
class Consumer:
    """One connector that may draw current. Currents are per phase."""

    loads: Loads
    phases: int
    #: What it is budgeted at until it shows less.
    held_a: float
    draw: Draw
    #: What it draws beyond its limit without that counting as disobedience.
    excess_a: float = 0.0
    #: Why it stays at `held_a` whatever limit it is sent, or None if it follows its limit.
    fixed: Reason | None = None
    #: A limit can be sent, even if it may be ignored.
    reachable: bool = False
    #: The limit that it is known to have already: keeping this is no raise.
    limit_a: float = 0.0
    floor_a: float = 0.0
    step_a: float = 0.1
    most_a: float = 0.0
    most_reason: Reason | None = None
    #: What the car would take. The rest of `most_a` is offered only when nobody else wants it.
    useful_a: float = 0.0
    #: The part of `useful_a` that is only room to grow.
    unused_a: float = 0.0
    planned_a: float = 0.0  # negative: discharge
    #: Lower goes first; equals share.
    tier: tuple[int, bool, float] = (0, True, 0.0)
    #: Among equals, lower is switched on first.
    turn: tuple[int, float] = (0, 0.0)
    must_run: bool = False
    ignores_cost: bool = False


@dataclass(frozen=True, slots=True)
class BatteryState:
    """Only for a battery that answers. Powers are positive while it charges."""

    power_kw: float
    setpoint_kw: float
    charge_kw: float
    discharge_kw: float
    #: The discharge that is sure to outlast a lease, so that cars may be given that power too.
    firm_kw: float
    #: It has had time to reach its set-point, and has not.
    lags: bool = False


@dataclass(frozen=True, slots=True)
class Snapshot:
    consumers: list[Consumer]
    #: On each bound: its limit less everything but the chargers and the battery, and less the margin.
    room_a: list[float]
    #: A reduction that is smaller than this margin is not urgent.
    margin_a: list[float]
    reasons: list[Reason]
    directive: Directive
    #: The site's import now. None while its meter is silent.
    import_kw: float | None
    export_limit_kw: float
    #: The import that keeps this quarter-hour's mean at the planned peak.
    peak_kw: float
    battery: BatteryState | None = None
    pv_kw: float | None = None
    #: The import less the cars and the battery, held steady while cars follow a change.
    other_kw: float | None = None


class Limit(NamedTuple):
    current_a: float
    reason: Reason
    #: A limit needs this reduction now.
    urgent: bool = False


@dataclass(frozen=True, slots=True)
class Decision:
    limits: list[Limit]  # one for each consumer
    battery_kw: float
    pv_limit_kw: float | None
