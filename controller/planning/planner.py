"""Keeps what the planner has learned, and prepares jobs.

It does no I/O and no solving, so it can live in the daemon's main process.
"""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime, time, timedelta

import numpy as np

from controller.ledger.quarter import Quarter
from controller.planning import history
from controller.planning.habits import Guess, Habits, Rows, clock_time
from controller.planning.history import ArrivalGroup, Quarters
from controller.planning.job import WHOLE_MONTH, Job, UnsolvedDay
from controller.planning.plan import DayCurve, Plan
from controller.planning.situation import Car, Situation, Visit
from controller.planning.slots import Terms
from controller.site.file import Site
from controller.site.limits import Cap, Reason
from controller.site.tariff import month_bounds, quarter_edges
from drivers.clock import DAY_S
from drivers.series import Series

#: One job solves past days with about this many cars, so that learning never costs a plan its deadline.
_HINDSIGHT_CARS = 1000
_REBOUND_S = 3600.0
_WEEK_S = 7 * DAY_S
_CLOSED_DAYS = 5


@dataclass
class _DailyInputs:
    """What is worked out once for each local day."""

    midnight: float
    end: float
    arrival_groups: list[ArrivalGroup]
    usual: dict[str, Series]
    days_left: tuple[int, int]  # weekdays and weekend days of this month, after today
    #: The past days from which the peak is priced, newest first, and whether each is a weekend day.
    days: list[tuple[tuple[float, float], bool]]
    unsolved: dict[tuple[float, float], UnsolvedDay] = field(default_factory=dict)


class Planner:
    def __init__(self, site: Site) -> None:
        self._terms = Terms.of(site)
        self._zone = site.site.zone
        self._habits = Habits(self._zone)
        self._quarters = Quarters(self._zone)
        self._guesses: dict[tuple[object, ...], Guess] = {}
        self._curves: dict[tuple[float, float], DayCurve] = {}
        self._daily: _DailyInputs | None = None
        self._cut: tuple[float, int] | None = None  # a month, and the hour at which its past days start
        #: By task: the time of its goals, and the import before them.
        self._before_goals: dict[Reason, Cap] = {}
        self._import_kw = 0.0
        self._charging_since = math.inf

    def learn_visit(self, visit: Visit) -> None:
        self._habits.learn(visit)

    def learn_quarter(self, quarter: Quarter) -> None:
        self._quarters.learn(quarter)
        if quarter.cars_kw > 0:
            self._charging_since = min(self._charging_since, quarter.start)

    def adopt(self, plan: Plan) -> None:
        self._import_kw = float(plan.import_kw[0])
        self._curves.update(plan.curves)

    def prepare(self, situation: Situation) -> Job:
        daily = self._daily
        if daily is None or not daily.midnight <= situation.now < daily.end:
            daily = self._daily = self._daily_inputs(situation.now)
        keys = [_statement(car) for car in situation.cars]
        self._guesses = {
            key: self._guesses.get(key) or self._habits.guess(car)
            for key, car in zip(keys, situation.cars, strict=True)
        }
        return Job(
            self._terms,
            situation,
            guesses=tuple(self._guesses[key] for key in keys),
            arrival_groups=tuple(daily.arrival_groups),
            usual=daily.usual,
            rebounds=self._rebounds(situation),
            days_left=daily.days_left,
            curves=tuple((weekend, self._curves[key]) for key, weekend in daily.days if key in self._curves),
            unsolved_days=self._unsolved_days(daily),
        )

    def _unsolved_days(self, daily: _DailyInputs) -> tuple[UnsolvedDay, ...]:
        daily.unsolved = {key: one for key, one in daily.unsolved.items() if key not in self._curves}
        unsolved_days, cars = [], 0
        for unsolved in daily.unsolved.values():
            if cars < _HINDSIGHT_CARS:
                unsolved_days.append(unsolved)
                cars += len(unsolved.day.stays)
        return tuple(unsolved_days)

    def _rebounds(self, situation: Situation) -> tuple[Cap, ...]:
        """Soft caps that keep the import after a goal to what it was before.

        Each lasts as long as its goal did, and at least an hour.
        """
        now, tasks = situation.now, {goal.reason for goal in situation.goals}
        for reason in tasks:
            goals = [goal for goal in situation.goals if goal.reason == reason]
            known = self._before_goals.get(reason)
            if known is None or now < known.start:
                recent_kw = max(self._quarters.highest_import_kw(now - _REBOUND_S), self._import_kw)
                import_kw = max(recent_kw, *(goal.import_kw for goal in goals))
                known = Cap(min(goal.start for goal in goals), now, reason, import_kw)
            self._before_goals[reason] = replace(known, end=max(goal.end for goal in goals))
        caps = []
        for reason, known in list(self._before_goals.items()):
            end = known.end if reason in tasks else min(known.end, now)  # it may have been cancelled
            until = end + max(_REBOUND_S, end - known.start)
            if known.start < end and now < until:
                self._before_goals[reason] = replace(known, end=end)
                caps.append(replace(known, start=end, end=until))
            else:
                del self._before_goals[reason]
        return tuple(sorted(caps, key=lambda cap: (cap.start, cap.reason)))

    def _daily_inputs(self, now: float) -> _DailyInputs:
        today = datetime.fromtimestamp(now, self._zone).date()

        def moment(days: int, hour: int = 0) -> float:
            return datetime.combine(today + timedelta(days), time(hour), self._zone).timestamp()

        def weekend(days: int) -> bool:
            return (today + timedelta(days)).weekday() >= 5

        visits = self._habits.visits
        known_since = visits["arrival"].min(initial=math.inf)
        visits = visits[(visits["arrival"] >= moment(-history.DAYS)) & (visits["arrival"] < moment(0))]
        past = [days for days in range(-1, -history.DAYS - 1, -1) if moment(days + 1) > known_since]
        # Many days on end without a car are a closure or a gap in the record, and say nothing of the next.
        ages = (moment(0) - visits["arrival"]) // DAY_S + 1
        past = [days for days in past if (np.abs(ages + days) <= _CLOSED_DAYS // 2).any()] or past
        arrival_groups = []
        for days in (0, 1, 2):
            if count := sum(weekend(day) == weekend(days) for day in past):
                arrival_groups += history.arrival_groups(
                    visits[visits["weekend"] == weekend(days)], count, moment(days)
                )

        month, month_end = month_bounds(now, self._zone)
        left = [weekend(days) for days in range(1, 31) if moment(days) < month_end]
        days_left = left.count(False), left.count(True)
        if min(self._charging_since, now) > month + _CLOSED_DAYS * DAY_S:
            # The month's peak so far is unknown, and a new station must not refuse cars until the next one.
            days_left = WHOLE_MONTH
        usual = self._quarters.usual(quarter_edges(moment(0), moment(4)))
        daily = _DailyInputs(moment(0), moment(1), arrival_groups, usual, days_left, [])
        if self._terms.tariff.demand_charge_per_kw:
            if self._cut is None or self._cut[0] != month or len(past) < history.DAYS:
                self._cut = month, history.quietest_hour(visits)
            self._review(daily, [moment(days, self._cut[1]) for days in past], visits, month)
        return daily

    def _review(self, daily: _DailyInputs, starts: list[float], visits: Rows, month: float) -> None:
        """Keep the curves of the days that start at `starts`, and list those that are missing as unsolved."""
        measured = self._quarters.measured()
        for start in starts:
            if start + DAY_S > daily.midnight:  # its cars may not have left yet
                continue
            key, weekend = (start, month), clock_time(start + DAY_S / 2, self._zone)[1]
            daily.days.append((key, weekend))
            if key not in self._curves:
                day = history.past_day(start, visits, measured)
                weeks = max(0.0, float(np.ceil((month - start) / _WEEK_S)))
                priced_at = datetime.fromtimestamp(start, self._zone) + timedelta(weeks=weeks)
                daily.unsolved[key] = UnsolvedDay(key, weekend, day, priced_at.timestamp())
        self._curves = {key: self._curves[key] for key, _ in daily.days if key in self._curves}


def _statement(car: Car) -> tuple[object, ...]:
    return car.id, car.arrival, car.energy_kwh, car.departure, car.driver
