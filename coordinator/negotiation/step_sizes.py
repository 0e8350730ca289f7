"""What the feeder can tell about each station from its schedules, and the step sizes that follow from it.

An answer reveals the station's marginal value of energy in each slot: `price + rho * (import - target)`.
Slots of equal value draw on the same cars or battery, and form a group. A small change of price moves import
between the slots of a group, but it takes a large one to change the group's total, or a slot that is in no
group. No single rho suits both kinds of move.

A station's span is the range of its import. Slopes are measured in typical prices per span, so that the
constants suit any size of station and any currency.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from coordinator.feeder.clearing import Cleared, SlotGroups
from coordinator.feeder.network import Index
from drivers.series import Array

#: The stiffness assumed in the first round. A warm start is near the optimum, where fewer slots can move.
_COLD_STIFFNESS, _WARM_STIFFNESS = 2.5, 10.0
_STIFFNESS_RANGE = (1.0, 1e7)
_STIFFNESS_STEP = (1 / 20, 4.0)  # the most that one round's evidence changes it
_EASE, _MOST_RHO = 0.1, 50.0
#: A station that missed the price by one typical price is moved by no more than this much of its span.
_REACH = 0.1
#: The share of its span that a change of price may move a station: if it is alone, and if there are many.
_JUMP, _LEAST_JUMP = 0.6, 0.1
_MOST_CAUTION = 200.0
#: A safety factor: assume that other stations give way this many times less than the model says.
_DOUBT = 5.0


def step_share(rounds: int) -> float:
    """The share of the step to the feeder's answer that is taken. A full step is fastest, but can cycle."""
    return float(np.interp(rounds, (4, 10, 25), (1.0, 0.8, 0.5)))


@dataclass(frozen=True, eq=False)
class StationModel:
    """How the stations are estimated to react to prices. Arrays are station by slot."""

    import_kw: Array
    value_per_kwh: Array  # the prices at which the schedules are the stations' own best choice
    group: Index  # the number of each slot's group
    curtailing: NDArray[np.bool_]  # energy is worth nothing to it, so even a group's total moves easily
    span_kw: Array  # the range of each station's import, as one column
    stiffness: Array  # how far the value was seen to move for each kW of a group's mean import
    level_per_kwh: Array  # a typical price, or more in a shortage
    move_kw: Array  # since the round before
    caution: float  # steps are this many times shorter than at first

    @classmethod
    def read(
        cls, import_kw: Array, value: Array, rho: Array, level: Array, last: "StationModel | None", warm: bool
    ) -> Self:
        noise = 1e-5 * np.maximum(np.abs(value), level) + 1e-4 * rho
        group, span_kw = _groups(value, noise), _span(import_kw)
        if last is None:
            stiffness = (_WARM_STIFFNESS if warm else _COLD_STIFFNESS) * level / span_kw
        else:
            span_kw = np.maximum(span_kw, last.span_kw)
            repriced = _mean(group, np.abs(value - last.value_per_kwh)) + 1e-4 * level
            moved_kw = np.abs(_mean(group, import_kw - last.import_kw)) + 3e-6 * span_kw
            stiffness = np.clip(repriced / moved_kw, *(step * last.stiffness for step in _STIFFNESS_STEP))
            stiffness = np.clip(stiffness, *(bound * level / span_kw for bound in _STIFFNESS_RANGE))
        stiffness = np.exp(_mean(group, np.log(stiffness)))
        move_kw, caution = (import_kw - last.import_kw, last.caution) if last else (0 * import_kw, 1.0)
        return cls(
            import_kw, value, group, np.abs(value) < noise, span_kw, stiffness, level, move_kw, caution
        )

    def damped(self, last: "StationModel | None", rounds: int) -> Self:
        """Shorten the steps as rounds pass, to end oscillation.

        In late rounds they lengthen again, as long as the schedules keep moving in one direction.
        """
        if last is None or rounds <= 5:
            return self
        onward = np.vdot(self.move_kw, last.move_kw) > 0.9 * np.linalg.norm(self.move_kw) * np.linalg.norm(
            last.move_kw
        )
        factor = 0.5 if onward and rounds > 20 else 1.25 if rounds <= 12 else 1.5
        return replace(self, caution=float(np.clip(self.caution * factor, 1, _MOST_CAUTION)))

    @property
    def movable(self) -> NDArray[np.bool_]:
        return self.curtailing | (np.bincount(self.group.ravel())[self.group] > 1)

    def slopes(self, price_per_kwh: Array, hours: Array) -> tuple[Array, SlotGroups]:
        """How far each value should fall for a kW more in its slot, and for a kWh more in its group."""
        missed = np.abs(self.value_per_kwh - price_per_kwh)
        easy = (_EASE * self.caution * self.level_per_kwh + missed / _REACH) / self.span_kw
        group = self.group.ravel()
        slope = np.where(self.movable, np.minimum(easy, self.stiffness), self.stiffness)
        rest = np.bincount(group, ((self.stiffness - slope) * ~self.curtailing).ravel()) / np.bincount(group)
        return slope, SlotGroups(self.group, rest / np.bincount(group, np.tile(hours, len(slope))))

    def rho(self, steepness: Array, cleared: Cleared, give: Array) -> Array:
        """The slope of the price that each station really faces. With that rho, one round can be enough.

        Losses give it `steepness`. At a limit, it also has to outbid the others for the room that it takes.
        """
        congestion = cleared.congestion_per_kwh
        room = congestion**2 * give / (1 + give * steepness)
        others = room.sum(axis=0) * (1 + 1e-9) - room + 1e-30
        unit = self.caution * self.level_per_kwh / self.span_kw
        faced = steepness + _DOUBT * congestion**2 / others
        # Many small stations each face a flat price, but all would jump at once on a large change of it.
        jump_kw = max(_JUMP / np.sqrt(max(len(give), 1)), _LEAST_JUMP) * self.span_kw
        braked = np.abs(cleared.price_per_kwh - self.value_per_kwh) / jump_kw
        faced = np.maximum(faced, np.minimum(braked, 1 / np.maximum(give, 1e-30)))
        return np.asarray(np.maximum(steepness, np.clip(faced, _EASE * unit, _MOST_RHO * unit)))


def _span(import_kw: Array) -> Array:
    return np.asarray(np.maximum(np.ptp(import_kw, axis=1, keepdims=True), 1.0))


def _groups(value: Array, noise: Array) -> Index:
    """Give each group a number. A group is the slots of one station that have equal values."""
    order = np.argsort(value, axis=1)
    value, noise = (np.take_along_axis(table, order, axis=1) for table in (value, noise))
    apart = np.diff(value, axis=1, prepend=-np.inf) > noise
    group = np.empty_like(order)
    np.put_along_axis(group, order, np.cumsum(apart).reshape(apart.shape) - 1, axis=1)
    return group


def _mean(group: Index, values: Array) -> Array:
    return np.asarray((np.bincount(group.ravel(), values.ravel()) / np.bincount(group.ravel()))[group])
