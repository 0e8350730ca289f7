from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.planning.envelope import dispatch, envelope, inside
from controller.planning.model import solve
from controller.planning.problem import Problem, Vehicle

SLOTS = 12


def station(vehicles, hours=1.0, **changes):
    flat = np.ones(SLOTS)
    return replace(
        Problem(hours * flat, tuple(vehicles), flat, 0 * flat, 1e3 * flat, 1e3 * flat, 0 * flat, 0 * flat),
        **changes,
    )


def fleet(seed, count, hours=1.0):
    random = np.random.default_rng(seed)
    for number in range(count):
        first = int(random.integers(SLOTS - 1))
        end, max_kw = int(random.integers(first + 1, SLOTS + 1)), random.choice([3.7, 6.6, 11.0])
        need_kwh = random.uniform(0, 0.3) * max_kw * (end - first) * hours
        room_kwh, discharge_kw = need_kwh + random.uniform(0, 20), max_kw * random.integers(2)
        yield Vehicle(
            str(number), first, end, max_kw, need_kwh, room_kwh, discharge_kw, 4.0, loads=((0, 1.5),)
        )


@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 14),
    chargers=st.integers(1, 14),
    weight=st.sampled_from([0, 0.01, 0.2]),
    hours=st.sampled_from([0.25, 1.0]),
    shares=st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0, 1), min_size=SLOTS, max_size=SLOTS),
)
def test_any_trajectory_inside_dispatches_within_every_cars_bounds(
    seed, count, chargers, weight, hours, shares
):
    problem = station(fleet(seed, count, hours), hours, chargers=chargers, headroom=(60.0,))
    found = envelope(problem, weight)
    trajectory_kw = found.lower_kw + np.array(shares) * (found.upper_kw - found.lower_kw)
    powers_kw = dispatch(found, trajectory_kw)

    assert powers_kw.sum(axis=0) == pytest.approx(trajectory_kw, abs=1e-6)
    assert (np.abs(powers_kw).T @ [1 / car.max_kw for car in problem.vehicles]).max() <= chargers + 1e-4
    assert 1.5 * np.abs(powers_kw).sum(axis=0).max() <= 60 + 1e-4
    for car, power_kw, short_kwh in zip(problem.vehicles, powers_kw, found.shortfall_kwh, strict=True):
        gained_kwh = np.cumsum(power_kw) * hours
        assert not power_kw[: car.first_slot].any()
        assert not power_kw[car.end_slot :].any()
        assert -car.discharge_kw - 1e-6 <= power_kw.min() <= power_kw.max() <= car.max_kw + 1e-6
        assert -car.spare_kwh - 1e-4 <= gained_kwh.min() <= gained_kwh.max() <= car.room_kwh + 1e-4
        assert gained_kwh[-1] >= car.need_kwh - short_kwh - 1e-4


@pytest.mark.parametrize("weight", [0, 0.01])
def test_the_envelope_is_as_wide_as_the_papers_problem_allows(weight):
    cars = list(fleet(3, 14))
    found = envelope(station(cars, chargers=5), weight)

    lower, upper, status = (cp.Variable((len(cars), SLOTS)) for _ in range(3))
    rules = [upper >= lower, status >= 0, cp.sum(status, axis=0) <= 5]
    for row, car in enumerate(cars):
        rules.append(status[row] <= np.isin(range(SLOTS), range(car.first_slot, car.end_slot)))
        for path in (lower[row], upper[row]):
            rules += [path <= status[row] * car.max_kw, path >= -status[row] * car.discharge_kw]
            rules += [cp.cumsum(path) <= car.room_kwh, cp.cumsum(path) >= -4, cp.sum(path) >= car.need_kwh]
    width = cp.sum(upper - lower, axis=0)
    best = cp.Problem(cp.Maximize(cp.sum(width) - weight * cp.sum_squares(width)), rules).solve(cp.CLARABEL)

    width_kw = found.upper_kw - found.lower_kw
    assert found.shortfall_kwh.max() < 1e-4
    assert (width_kw - weight * width_kw**2).sum() == pytest.approx(best, rel=1e-4)


def test_a_larger_weight_evens_out_the_width():
    problem = station(fleet(1, 14))
    spreads = [np.std((one := envelope(problem, w)).upper_kw - one.lower_kw) for w in (0, 0.02, 0.2)]
    assert spreads[0] > spreads[1] > spreads[2]


def test_an_impossible_need_gets_all_that_the_connection_gives():
    found = envelope(
        station(
            [Vehicle("a", 2, 4, 11, 50, 60)],
            import_limit_kw=np.full(SLOTS, 10.0),
            load_kw=np.full(SLOTS, 3.0),
        )
    )
    assert found.lower_kw[2:4] == pytest.approx(7, abs=1e-4)
    assert found.shortfall_kwh == pytest.approx([36], abs=1e-3)


@pytest.mark.parametrize("cars", [[], [Vehicle("later", 20, 30, 11, 5, 9)]])
def test_no_cars_give_an_empty_envelope(cars):
    found = envelope(station(cars, chargers=2))
    assert not found.lower_kw.any()
    assert not found.upper_kw.any()


def test_inside_the_envelope_cars_take_more_only_below_the_price_of_dissatisfaction():
    prices = np.tile([0.05, 0.2], SLOTS // 2)
    problem = station(fleet(2, 10), buy_per_kwh=prices, sell_per_kwh=prices)
    found = envelope(problem)
    import_kw = solve(inside(problem, found, 0.1)).import_kw
    assert import_kw == pytest.approx(np.where(prices < 0.1, found.upper_kw, found.lower_kw), abs=1e-5)
