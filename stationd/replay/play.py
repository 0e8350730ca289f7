"""One strategy, from the first moment of a scenario to its last."""

import math
from collections.abc import Callable

from stationd.replay.choices import Strategy
from stationd.replay.control import Control
from stationd.replay.hindsight import hindsight
from stationd.replay.outcome import Outcome
from stationd.replay.scenario import Scenario
from stationd.replay.world import Parked, World


def play(scenario: Scenario, strategy: Strategy, on_time: Callable[[float], None] | None = None) -> Outcome:
    """`on_time` is told each moment that is reached."""
    if strategy is Strategy.HINDSIGHT:
        return hindsight(scenario)
    world = World(scenario)
    uncontrolled = strategy is Strategy.UNCONTROLLED
    step = _Uncontrolled(scenario, world).step if uncontrolled else Control(scenario, strategy, world).step
    full: list[Parked] = []
    left: list[Parked] = []
    while not world.is_over:
        full, left = world.advance(step(full, left, world.arrivals()))
        if on_time:
            on_time(world.now)
    return world.outcome(strategy)


class _Uncontrolled:
    """Every car at full power from the start, whatever the limits. The battery rests."""

    def __init__(self, scenario: Scenario, world: World) -> None:
        self._scenario, self._world, self._chargers = scenario, world, scenario.chargers

    def step(self, full: list[Parked], left: list[Parked], arrived: list[Parked]) -> float:
        world, export_kw = self._world, self._scenario.site.site.export_limit_kw
        for car in arrived:
            world.offer(car, self._scenario.rated_kw(self._chargers[car.outlet.charger]) * car.efficiency)
        if export_kw is not None:
            world.pv_limit_kw = world.load_kw + world.cars_kw + export_kw
        return math.inf
