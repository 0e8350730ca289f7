"""Stations that negotiate with their feeder, against the same stations alone at uniform prices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from controller.planning.envelope import Envelope, envelope, inside
from controller.planning.model import Solution, solve
from controller.planning.problem import Problem
from controller.planning.respond import respond_in_full
from coordinator.feeder import Flow
from coordinator.negotiation import loop
from coordinator.negotiation.admm import Market, Outcome, Signal
from coordinator.negotiation.outcome import describe_violation
from drivers.series import Array
from stationd.studies.coordination_case import Case
from stationd.studies.inline import run_inline

T = TypeVar("T")
DISSATISFACTION_PER_KWH = 0.1


class Bill(NamedTuple):
    """One station's costs."""

    energy: float
    wear: float
    dissatisfaction: float


@dataclass(frozen=True)
class Day:
    """One way to run the case, checked by the AC power flow."""

    plans: Mapping[str, Solution]
    bills: Mapping[str, Bill]
    flow: Flow
    head_cost: float
    loss_cost: float

    @property
    def total_cost(self) -> float:
        """What the stations pay the operator cancels out. Dissatisfaction is not money, and is left out."""
        return self.head_cost + self.loss_cost + sum(bill.wear for bill in self.bills.values())

    @property
    def cost_with_dissatisfaction(self) -> float:
        return self.total_cost + sum(bill.dissatisfaction for bill in self.bills.values())

    def parties(self) -> dict[str, Any]:
        receipts = sum(bill.energy for bill in self.bills.values())
        operator = {"head": self.head_cost, "losses": self.loss_cost, "receipts": receipts}
        return {
            "stations": [
                {"id": name, **bill._asdict(), "total": sum(bill)} for name, bill in self.bills.items()
            ],
            "operator": operator | {"total": self.head_cost + self.loss_cost - receipts},
        }


@dataclass(frozen=True)
class Study:
    case: Case
    market: Market
    outcome: Outcome
    coordinated: Day
    alone: Day
    envelopes: Mapping[str, Envelope]  # empty in exact mode

    def shortfall_kwh(self, name: str) -> float:
        """What the station's cars leave without."""
        source = self.envelopes[name] if self.envelopes else self.coordinated.plans[name]
        return round(float(source.shortfall_kwh.sum()), 2)

    def summary(self) -> dict[str, Any]:
        outcome, hours = self.outcome, self.market.hours
        return {
            "rounds": outcome.rounds,
            "converged": outcome.converged,
            "total_cost": self.coordinated.total_cost,
            "baseline_cost": self.alone.total_cost,
            "min_voltage_pu": float(outcome.flow.voltage_pu.min()),
            "baseline_min_voltage_pu": float(self.alone.flow.voltage_pu.min()),
            "loss_kwh": float(hours @ outcome.flow.loss_kw),
            "baseline_loss_kwh": float(hours @ self.alone.flow.loss_kw),
            "alarm": outcome.alarm,
            "baseline_alarm": describe_violation(self.alone.flow),
            "costs": self.coordinated.parties(),
            "baseline_costs": self.alone.parties(),
            "stations": [
                {
                    "id": name,
                    "import_kw": _listed(share.import_kw),
                    "price_per_kwh": _listed(share.price_per_kwh),
                    "import_band_kw": _listed(share.import_band_kw),
                    "export_band_kw": _listed(share.export_band_kw),
                    "shortfall_kwh": self.shortfall_kwh(name),
                }
                for name, share in outcome.stations.items()
            ],
        }


def _listed(values: Array) -> list[float]:
    return [round(value, 6) + 0.0 for value in values.tolist()]


class _LocalTransport:
    """Stations in this process. They always answer, and there is no deadline."""

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        self._problems = problems
        #: The stations' answers in the latest round.
        self.plans: dict[str, Solution] = {}

    async def ask(self, signals: Mapping[str, Signal], number: int) -> dict[str, Array]:
        self.plans = {name: respond_in_full(one, *signals[name]) for name, one in self._problems.items()}
        return {name: plan.import_kw for name, plan in self.plans.items()}

    async def compute(self, job: Callable[..., T], *arguments: object) -> T:
        return job(*arguments)

    def is_late(self) -> bool:
        return False


def negotiate(
    market: Market, problems: Mapping[str, Problem], previous: Outcome | None = None
) -> tuple[Outcome, dict[str, Solution]]:
    """Run the daemon's round loop in this process. Returns the outcome and each station's last plan."""
    transport = _LocalTransport(problems)
    outcome = run_inline(loop.negotiate(market, problems, previous, transport))
    assert outcome is not None, "a case has at least one station, and it answers"
    return outcome, transport.plans


def run_study(case: Case, weight: float | None = None) -> Study:
    """With a `weight`, stations schedule inside their envelopes; without, on each car's own constraints."""
    market = case.market()
    problems = {station.id: case.problem(station) for station in case.stations}
    envelopes: dict[str, Envelope] = {}
    if weight is not None:
        for name, problem in problems.items():
            # Every path inside has to fit the connection, with what the PV adds to it.
            envelopes[name] = envelope(replace(problem, load_kw=-problem.pv_kw), weight)
            problems[name] = inside(problem, envelopes[name], DISSATISFACTION_PER_KWH)

    def day(plans: Mapping[str, Solution], prices: Mapping[str, Array]) -> Day:
        bills = {}
        for name, plan in plans.items():
            battery = problems[name].battery
            cycled_kwh = float(market.hours @ (plan.charge_kw + plan.discharge_kw))
            bills[name] = Bill(
                energy=float(market.hours @ (prices[name] * plan.import_kw)),
                wear=battery.wear_per_kwh * cycled_kwh if battery else 0.0,
                dissatisfaction=DISSATISFACTION_PER_KWH * float(plan.shortfall_kwh.sum())
                if envelopes
                else 0.0,
            )
        flow = market.flow(np.array([plan.import_kw for plan in plans.values()]))
        return Day(plans, bills, flow, *market.costs(flow))

    outcome, plans = negotiate(market, problems)
    alone = {name: solve(problem) for name, problem in problems.items()}
    uniform = {
        name: np.where(plan.import_kw >= 0, market.buy_per_kwh, market.sell_per_kwh)
        for name, plan in alone.items()
    }
    local = {name: share.price_per_kwh for name, share in outcome.stations.items()}
    return Study(case, market, outcome, day(plans, local), day(alone, uniform), envelopes)


def cost_table(study: Study) -> tuple[tuple[str, ...], list[tuple[object, ...]]]:
    """Each party's costs. The operator's energy is the feeder head's, less what the stations pay."""
    rows: list[tuple[object, ...]] = []
    for label, day in (("alone", study.alone), ("coordinated", study.coordinated)):
        energy = day.head_cost - sum(bill.energy for bill in day.bills.values())
        figures = {name: (*bill, 0.0) for name, bill in day.bills.items()}
        parties = [*figures.items(), ("operator", (energy, 0.0, 0.0, day.loss_cost))]
        parties.append(("all", tuple(np.sum([costs for _, costs in parties], axis=0))))
        rows += [
            (label, name, *(f"{cost:z,.2f}" for cost in (*costs, sum(costs)))) for name, costs in parties
        ]
    return ("Run", "Party", "Energy", "Wear", "Dissatisfaction", "Losses", "Total"), rows


def comparison_table(study: Study) -> tuple[tuple[str, ...], list[tuple[object, ...]]]:
    days, hours = (study.alone, study.coordinated), study.market.hours
    rows: list[tuple[object, ...]] = [
        ("Total cost", *(day.total_cost for day in days)),
        ("Lowest voltage, pu", *(f"{day.flow.voltage_pu.min():.4f}" for day in days)),
        ("Highest voltage, pu", *(f"{day.flow.voltage_pu.max():.4f}" for day in days)),
        ("Line losses, kWh", *(float(hours @ day.flow.loss_kw) for day in days)),
        (
            "Battery discharge, kWh",
            *(round(sum(float(hours @ p.discharge_kw) for p in d.plans.values())) for d in days),
        ),
        ("Within limits", *("no" if describe_violation(day.flow) else "yes" for day in days)),
        ("Rounds", None, study.outcome.rounds),
    ]
    return ("", "Alone", "Coordinated"), rows
