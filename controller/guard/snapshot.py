"""One tick's frozen input to the guard, and its output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.guard.directive import Directive
from controller.site.limits import Reason
from controller.site.wiring import Loads


class Draw(NamedTuple):
    """The range that a current lies in right now, given the age of its reading."""

    low_a: float
    likely_a: float
    high_a: float


class Witness(NamedTuple):
    """What a charger has really measured, to hold a meter against."""

    #: On each phase that the car is sure to use, and on all together. 0 where the reading is old or vague.
    phase_a: float
    total_a: float
    #: If it has measured a rise since the last tick, the time of its reading before that.
    rose_after: float | None


class Phasing(NamedTuple):
    """The bounds that a car would load on some number of phases."""

    loads: Loads
    phases: int


@dataclass(slots=True)
class Consumer:
    """One connector that may draw current. Currents are per phase."""

    #: Every bound that it may be loading.
    loads: Loads
    phases: int
    #: What its limits allow until it shows less.
    held_a: float
    draw: Draw
    #: The bounds that it is sure to be loading, if those are fewer.
    sure_loads: Loads | None = None
    #: Further bounds that it loads if its charger has not made the switch to one phase.
    unswitched_loads: Loads = ()
    witness: Witness | None = None
    #: The most that it draws if the car keeps to its habits.
    plausible_a: float = 0.0
    #: What it reports beyond `held_a`. That counts wherever no meter is believed.
    excess_a: float = 0.0
    #: Why it stays at `held_a` whatever limit it is sent, or None if it follows its limit.
    fixed: Reason | None = None
    #: A limit can be sent, even if it may be ignored.
    reachable: bool = False
    #: It accepts limits, but its readings do not follow them. Either of the two may be the false one.
    disputed: bool = False
    #: The limit that it is known to have already: keeping this is no raise.
    limit_a: float = 0.0
    floor_a: float = 0.0
    step_a: float = 0.1
    most_a: float = 0.0
    most_reason: Reason | None = None
    #: What the car would take.
    useful_a: float = 0.0
    #: The part of `useful_a` that is only room to grow.
    unused_a: float = 0.0
    #: It is offered up to this much when nobody else wants the current.
    spare_a: float = 0.0
    #: An offer to try on a car that takes nothing. It lowers other cars, but pauses none.
    probe_a: float = 0.0
    planned_a: float = 0.0  # negative: discharge
    #: Lower goes first; equals share.
    tier: tuple[int, bool, float] = (0, True, 0.0)
    #: Among equals, lower is switched on first.
    turn: tuple[int, float] = (0, 0.0)
    must_run: bool = False
    ignores_cost: bool = False
    #: Set if its charger may change the number of phases now.
    other_phasing: Phasing | None = None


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
    #: The site's import now. None while its meter is not believed.
    import_kw: float | None
    export_limit_kw: float
    #: The import that keeps this quarter-hour's mean at the planned peak.
    peak_kw: float
    battery: BatteryState | None = None
    pv_kw: float | None = None
    #: The import less the cars and the battery, held steady while cars follow a change.
    other_kw: float | None = None
    #: By bound, the part of `room_a` that no raise may be paid from yet.
    withheld_a: Mapping[int, float] = field(default_factory=dict)
    #: Counts the ticks, so that work which is spread over several of them can take turns.
    number: int = 0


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
    #: For the consumers that were looked at, by index: whether `other_phasing` would serve them better.
    switches: Sequence[tuple[int, bool]] = ()
    #: Some raise is waiting for others to drop.
    is_settling: bool = False
