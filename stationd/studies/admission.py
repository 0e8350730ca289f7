"""Admission on a case: the stations' and the coordinator's state machines, joined without a broker."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from controller.services.reservations.bidder import Bidder
from coordinator.admission.intervals import run_exchange
from coordinator.admission.sorter import Sorter
from drivers.mqtt.admission import Call, Sums
from drivers.settings import Name, NonNegative, Positive, Settings
from stationd.studies.inline import run_inline

POWERS_KW = (7.4, 11.0, 22.0, 50.0, 150.0)
Tap = Callable[[Call, Sums], object]


class CaseRequest(Settings):
    id: Name
    drive_min: NonNegative
    power_kw: Annotated[Positive, Field(le=10_000)]


class CaseStation(Settings):
    id: Name
    headroom_kw: NonNegative
    requests: Annotated[tuple[CaseRequest, ...], Field(max_length=100_000)] = ()


class Case(Settings):
    feeder_headroom_kw: NonNegative
    stations: Annotated[tuple[CaseStation, ...], Field(max_length=1000)]

    @model_validator(mode="after")
    def _unique(self) -> Self:
        for key, entries in (("stations", self.stations), ("requests", self.requests)):
            for name, count in Counter(entry.id for entry in entries).items():
                if count > 1:
                    raise ValueError(f"{key}: duplicate id {name!r}")
        return self

    @property
    def requests(self) -> list[CaseRequest]:
        return [request for station in self.stations for request in station.requests]


@dataclass(frozen=True)
class Admission:
    admitted: list[CaseRequest]
    rounds: int
    cuts: list[float]

    @property
    def priority(self) -> float:
        return sum(1 / request.drive_min for request in self.admitted)


def answers(
    bidders: Mapping[str, Bidder], calls: Mapping[str, Call], tap: Tap | None = None
) -> dict[str, Sums]:
    """One round in this process. `tap` sees each call with its answer."""
    heard = {name: bidders[name].answer(call) for name, call in calls.items()}
    if tap:
        for name, sums in heard.items():
            tap(calls[name], sums)
    return heard


def admit(case: Case, recursions: int = 5, tap: Tap | None = None) -> Admission:
    bidders = {
        station.id: Bidder(
            [one.drive_min for one in station.requests],
            [one.power_kw for one in station.requests],
            station.headroom_kw,
        )
        for station in case.stations
    }

    async def ask(calls: dict[str, Call]) -> dict[str, Sums]:
        return answers(bidders, calls, tap)

    sorter = Sorter(case.feeder_headroom_kw, recursions=recursions)
    run_inline(run_exchange(sorter.admit(bidders), ask))
    admitted = [one.requests[index] for one in case.stations for index in bidders[one.id].admitted or ()]
    return Admission(admitted, sorter.rounds, sorter.cuts)


def optimum(case: Case) -> float:
    """The most priority that can be admitted, by a MILP that sees every car; HiGHS's gap is 0.01%."""
    import highspy

    requests, solver = case.requests, highspy.Highs()
    count, power_kw = len(requests), np.array([one.power_kw for one in requests])
    columns = np.arange(count, dtype=np.int32)
    solver.silent()
    # HiGHS has one thread pool per process, and fails if the planner later asks for another size.
    solver.setOptionValue("threads", 1)
    solver.addVars(count, np.zeros(count), np.ones(count))
    solver.changeColsCost(count, columns, np.array([-1 / one.drive_min for one in requests]))
    solver.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
    solver.addRow(0, case.feeder_headroom_kw, count, columns, power_kw)
    ends = np.cumsum([len(station.requests) for station in case.stations])
    for station, own in zip(case.stations, np.split(columns, ends[:-1]), strict=True):
        solver.addRow(0, station.headroom_kw, len(own), own, power_kw[own])
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"the reference MILP failed: {solver.getModelStatus()}")
    return float(-solver.getObjectiveValue())


def random_case(
    seed: int,
    stations: int = 5,
    requests: int = 60,
    powers_kw: tuple[float, ...] = POWERS_KW,
    drive_min: tuple[float, float] = (0.5, 5.0),
    feeder_share: float = 0.5,
) -> Case:
    """Each station has the power for 40% to 100% of its cars, and the feeder for `feeder_share` of that."""
    random = np.random.default_rng(seed)
    made = []
    for name in range(stations):
        cars = zip(random.uniform(*drive_min, requests), random.choice(powers_kw, requests), strict=True)
        listed = tuple(
            CaseRequest(id=f"{name}-{index}", drive_min=float(minutes), power_kw=float(power_kw))
            for index, (minutes, power_kw) in enumerate(cars)
        )
        headroom_kw = round(sum(one.power_kw for one in listed) * random.uniform(0.4, 1))
        made.append(CaseStation(id=str(name), headroom_kw=headroom_kw, requests=listed))
    feeder_kw = round(feeder_share * sum(one.headroom_kw for one in made))
    return Case(feeder_headroom_kw=feeder_kw, stations=tuple(made))
