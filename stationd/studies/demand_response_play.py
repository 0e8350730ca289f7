"""Plays one task under one strategy, minute by minute, at all stations and for all seeds at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from controller.services.demand_response.pace import catch_up_kw, slack_kwh
from controller.services.demand_response.recruitment import (
    MOST_PLACES,
    Need,
    Promise,
    SupplyCurve,
    choose_offer,
    driver_payment,
    spread_kw,
)
from controller.services.demand_response.settlement import grid_payment
from controller.site.demand_response import Recruitment
from drivers.mqtt.tasks import GoalKind
from drivers.series import Array
from stationd.studies.demand_response_city import (
    BUY_PER_KWH,
    CHARGER_KW,
    HORIZON_MIN,
    SELL_PER_KWH,
    TASK_MIN,
    WARM_UP_MIN,
    City,
    Crowd,
    Indices,
)

#: `metered` is `rolling` held to the constant subsidy.
Strategy = Literal["constant", "dynamic", "rolling", "metered"]
#: For each kWh: the grid's subsidy, its penalty, and the constant subsidy for drivers.
PRICES = {"peak_shaving": (4.0, 2.0, 1.0), "valley_filling": (3.0, 1.5, 0.5)}
ENERGY_KWH, WAITING_PER_MIN, STAY_MIN = 10.0, 0.5, 30.0
TOLERANCE = 0.1
#: The subsidy may range from the constant one divided by this to it multiplied by this.
SUBSIDY_RANGE = 2.0
#: The dynamic subsidy is the constant one, and this share more when the whole goal is missing.
DYNAMIC_GAIN = 0.15
_RECRUIT = np.dtype(
    [("row", np.intp), *((name, float) for name in ("said", "arrives", "leaves", "left_kwh", "subsidy"))]
)


@dataclass(frozen=True)
class Trial:
    kind: GoalKind
    goal_kw: float
    strategy: Strategy
    lead_min: int = 6
    noise: float = 0.0

    @property
    def direction(self) -> int:
        return 1 if self.kind == "valley_filling" else -1

    @property
    def is_steered(self) -> bool:
        return self.strategy in ("rolling", "metered")

    @cached_property
    def terms(self) -> Recruitment:
        constant, width = PRICES[self.kind][2], 1.0 if self.strategy == "metered" else SUBSIDY_RANGE
        return Recruitment(
            min_subsidy_per_kwh=constant / width,
            max_subsidy_per_kwh=constant * width,
            charging_price_per_kwh=SELL_PER_KWH,
            waiting_per_min=WAITING_PER_MIN,
            energy_kwh=ENERGY_KWH,
            stay_min=STAY_MIN,
            horizon_min=HORIZON_MIN,
            lead_min=self.lead_min,
        )


class Play:
    """Times are minutes from the task's start. A station knows the meter only as it stood a minute ago."""

    def __init__(self, city: City, trial: Trial) -> None:
        self._city, self._trial, self._rows = city, trial, len(city.chargers)
        self._recruits = np.zeros(0, _RECRUIT)
        self._curves = [SupplyCurve() for _ in range(self._rows)]
        self._walk_ins = np.zeros(self._rows, np.intp)
        self._leaving = np.zeros((2 * (WARM_UP_MIN + TASK_MIN), self._rows), np.intp)
        self._walk_in_kw = np.zeros((self._rows, WARM_UP_MIN + TASK_MIN))
        self._recruits_kw, self._lacking_kwh = np.zeros((2, self._rows))
        #: Row by minute.
        self.response_kw = np.zeros((self._rows, TASK_MIN))
        self.income = np.zeros(self._rows)
        #: Over all rows.
        self.served, self.waiting_min, self.stay_min, self.paid = 0, 0.0, 0.0, 0.0
        for minute in range(-WARM_UP_MIN, TASK_MIN):
            horizon, phase = divmod(minute + trial.lead_min, HORIZON_MIN)
            if phase == 0 and 0 <= horizon < len(city.crowds):
                self._invite(minute, city.crowds[horizon])
            self._admit_walk_ins(minute)
            if minute >= 0:
                self._serve(minute)
        self._settle()

    def _gap_kw(self, minute: int) -> Array:
        """The power that recruits must add to reach the goal, given the last minute's walk-ins."""
        walk_in_kw = self._walk_in_kw[:, WARM_UP_MIN + minute - 1]
        return self._trial.goal_kw - self._trial.direction * (walk_in_kw - self._city.baseline_kw)

    def _wanted_kw(self, minute: int) -> Array:
        goal_kw, lacking_kwh = self._trial.goal_kw, self._lacking_kwh.tolist()
        catching_up_kw: Array = np.array([catch_up_kw(kwh, goal_kw, TOLERANCE, True) for kwh in lacking_kwh])
        return self._gap_kw(minute) + catching_up_kw

    def _free(self) -> Indices:
        """The free chargers in each row. A recruit occupies one from accepting until leaving."""
        return self._city.chargers - self._walk_ins - np.bincount(self._recruits["row"], minlength=self._rows)

    def _admit_walk_ins(self, minute: int) -> None:
        at = WARM_UP_MIN + minute
        self._walk_ins -= self._leaving[at]
        admitted = np.minimum(self._city.walk_ins[at], self._free())
        for nth in range(admitted.max()):
            rows = np.flatnonzero(admitted > nth)
            self._leaving[at + self._city.stays_min[at, rows, nth], rows] += 1
        self._walk_ins += admitted
        self._walk_in_kw[:, at] = self._walk_ins * CHARGER_KW

    def _invite(self, minute: int, crowd: Crowd) -> None:
        trial, owners = self._trial, crowd.owners
        due_min = np.zeros((self._rows, MOST_PLACES))
        places, subsidy = (
            self._rolling_offers(minute, due_min) if trial.is_steered else self._simple_offers(minute)
        )
        price = subsidy if trial.direction < 0 else SELL_PER_KWH - subsidy
        in_time = owners.travel_min <= min(trial.lead_min + HORIZON_MIN, TASK_MIN - minute)
        willing = np.flatnonzero(owners.accept(trial.direction < 0, price[crowd.row], ENERGY_KWH) & in_time)
        rows = crowd.row[willing]
        counts = np.bincount(rows, minlength=self._rows)
        for row in np.flatnonzero(places).tolist():
            self._curves[row].learn(float(subsidy[row]), int(counts[row]))
        nth = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        taken, nth = willing[nth < places[rows]], nth[nth < places[rows]]
        new, travel_min = np.zeros(len(taken), _RECRUIT), owners.travel_min[taken]
        new["row"], new["left_kwh"], new["subsidy"] = crowd.row[taken], ENERGY_KWH, subsidy[crowd.row[taken]]
        new["said"] = minute + np.maximum(travel_min, due_min[new["row"], nth])
        new["arrives"] = new["said"] + travel_min * trial.noise * crowd.delay[taken]
        new["leaves"] = np.minimum(np.ceil(np.maximum(new["said"], 0) + STAY_MIN), TASK_MIN)
        self._recruits = np.concatenate([self._recruits, new])

    def _simple_offers(self, minute: int) -> tuple[Indices, Array]:
        """Whoever accepts is taken, as long as the meter shows a shortfall."""
        trial = self._trial
        shortfall = np.clip((self._gap_kw(minute) - self._recruits_kw) / trial.goal_kw, 0, 1)
        gain = DYNAMIC_GAIN if trial.strategy == "dynamic" else 0.0
        return self._free() * (shortfall > 0), PRICES[trial.kind][2] * (1 + gain * shortfall)

    def _rolling_offers(self, minute: int, due_min: Array) -> tuple[Indices, Array]:
        """Each row's places and subsidy. Also fills in `due_min`, which is indexed by row and place."""
        trial, terms = self._trial, self._trial.terms
        promises: list[list[Promise]] = [[] for _ in range(self._rows)]
        for row, said, arrives, leaves, left_kwh, _ in self._recruits.tolist():
            promises[row].append(
                Promise(0 if arrives <= minute else said - minute, leaves - minute, left_kwh)
            )
        inside = [0 <= minute + ahead < TASK_MIN for ahead in range(trial.lead_min + HORIZON_MIN)]
        later_min = max(0, TASK_MIN - minute - len(inside))
        spreads_kw = spread_kw(self._walk_in_kw[:, : WARM_UP_MIN + minute], terms).tolist()
        margin_per_kwh = SELL_PER_KWH - BUY_PER_KWH if trial.direction > 0 else 0.0
        places, subsidy = np.zeros(self._rows, np.intp), np.zeros(self._rows)
        for row, (gap_kw, free) in enumerate(
            zip(self._wanted_kw(minute).tolist(), self._free().tolist(), strict=True)
        ):
            need = Need(
                gap_kw=[gap_kw if during else None for during in inside],
                spread_kw=spreads_kw[row],
                promises=promises[row],
                places=free,
                car_kw=CHARGER_KW,
                value_per_kwh=sum(PRICES[trial.kind][:2]),
                margin_per_kwh=margin_per_kwh,
                later_min=later_min,
                slack_kwh=slack_kwh(self._lacking_kwh.item(row), trial.goal_kw, TOLERANCE, later_min / 60),
            )
            if offer := choose_offer(need, self._curves[row], terms):
                places[row], subsidy[row] = len(offer.due_min), offer.subsidy_per_kwh
                due_min[row, : places[row]] = offer.due_min
        return places, subsidy

    def _serve(self, minute: int) -> None:
        trial, recruits = self._trial, self._recruits
        present = np.clip(minute + 1 - recruits["arrives"], 0, 1)
        kwh = np.minimum(recruits["left_kwh"], present * CHARGER_KW / 60)
        if trial.is_steered:
            kwh = self._share(np.maximum(self._wanted_kw(minute), 0) / 60, kwh)
        recruits["left_kwh"] -= kwh
        self._recruits_kw = np.bincount(recruits["row"], kwh, self._rows).astype(np.float64) * 60
        walk_in_kw = self._walk_in_kw[:, WARM_UP_MIN + minute]
        self.response_kw[:, minute] = self._recruits_kw + trial.direction * (
            walk_in_kw - self._city.baseline_kw
        )
        self._lacking_kwh += (trial.goal_kw - self.response_kw[:, minute]) / 60
        self.income += (
            (SELL_PER_KWH - BUY_PER_KWH) * (walk_in_kw + self._recruits_kw * (trial.direction > 0)) / 60
        )
        done = recruits["left_kwh"] < 1e-9
        over = done | (recruits["leaves"] <= minute + 1)
        ends = np.where(done, minute + 1 - present + kwh * 60 / CHARGER_KW, minute + 1)[over]
        for (row, _, arrives, _, left_kwh, subsidy), end in zip(
            recruits[over].tolist(), ends.tolist(), strict=True
        ):
            self._pay(row, subsidy, ENERGY_KWH - left_kwh, max(0.0, end - arrives))
        self._recruits = recruits[~over]

    def _share(self, wanted_kwh: Array, most_kwh: Array) -> Array:
        """Share each station's wanted energy among its recruits, those closest to finishing first."""
        rows, kwh = self._recruits["row"], np.zeros(len(most_kwh))
        order, totals_kwh = (
            np.lexsort((self._recruits["left_kwh"], rows)),
            np.bincount(rows, most_kwh, self._rows),
        )
        rows, most_kwh = rows[order], most_kwh[order]
        before_kwh = most_kwh.cumsum() - most_kwh - (totals_kwh.cumsum() - totals_kwh)[rows]
        kwh[order] = np.clip(wanted_kwh[rows] - before_kwh, 0, most_kwh)
        return kwh

    def _pay(self, row: int, subsidy: float, energy_kwh: float, stay_min: float) -> None:
        payment = driver_payment(ENERGY_KWH, subsidy, WAITING_PER_MIN, energy_kwh, stay_min, CHARGER_KW)
        self.income[row] -= payment.amount
        self.served += 1
        self.paid += payment.amount
        self.waiting_min += payment.waiting_min
        self.stay_min += stay_min

    def _settle(self) -> None:
        """By the paper's formula: no tolerance on the penalty, and none for overshooting."""
        subsidy_per_kwh, penalty_per_kwh, _ = PRICES[self._trial.kind]
        goal_kwh = self._trial.goal_kw * TASK_MIN / 60
        for row, response_kwh in enumerate((self.response_kw.sum(axis=1) / 60).tolist()):
            subsidy, penalty = grid_payment(response_kwh, goal_kwh, 0.0, subsidy_per_kwh, penalty_per_kwh)
            self.income[row] += subsidy - penalty
