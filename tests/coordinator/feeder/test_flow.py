import numpy as np
import pytest

from coordinator.feeder import build_feeder, ieee33, power_flow
from coordinator.feeder.ieee33 import ieee33_network
from coordinator.negotiation.outcome import describe_violation
from drivers.files.feeder_format import Load


def rated_feeder():
    network = ieee33_network()
    lines = tuple(line.model_copy(update={"max_current_a": 150.0}) for line in network.lines)
    shunts = (Load(bus=30, p_kw=5, q_kvar=-400),)
    return build_feeder(network.model_copy(update={"lines": lines, "shunts": shunts, "slack_pu": 1.02}))


def test_the_built_in_feeder_has_the_published_losses_and_voltage():
    flow = power_flow(ieee33(), np.ones(1))
    assert flow.loss_kw[0] == pytest.approx(202.677, abs=1e-3)
    assert flow.voltage_pu.min() == pytest.approx(0.91309, abs=1e-5)
    assert flow.head_kw[0] == pytest.approx(3715 + 202.677, abs=1e-3)


def test_the_order_and_direction_of_lines_do_not_matter():
    network = ieee33_network()
    turned = [
        one.model_copy(update={"from_bus": one.to_bus, "to_bus": one.from_bus}) for one in network.lines
    ]
    feeder = build_feeder(network.model_copy(update={"lines": tuple(reversed(turned))}))
    voltage_pu = power_flow(feeder, np.ones(1)).voltage_pu[feeder.rows(ieee33().buses)]
    assert voltage_pu == pytest.approx(power_flow(ieee33(), np.ones(1)).voltage_pu)


def test_derivatives_match_finite_differences():
    feeder, random, scale = rated_feeder(), np.random.default_rng(0), np.array([0.3, 1.0])
    drawn_kw, more_kw = random.normal(0, 80, (33, 2)), random.normal(0, 0.1, (33, 2))
    less, flow, more = (power_flow(feeder, scale, drawn_kw + side * more_kw / 2) for side in (-1, 0, 1))
    excess_pu, head_kw = flow.change(more_kw)
    limits = np.arange(99) % 33 > 0
    assert excess_pu[limits] == pytest.approx((more.excess_pu - less.excess_pu)[limits], abs=1e-8)
    assert head_kw == pytest.approx(more.head_kw - less.head_kw, rel=1e-4)

    weights = 1000 * random.random((99, 2)) * limits[:, None]
    before, after = ((weights * f.excess_pu).sum(0) + 2 * f.head_kw + 3 * f.loss_kw for f in (less, more))
    assert (flow.gradient(weights, 2, 3) * more_kw).sum(0) == pytest.approx(after - before, rel=1e-3)


def test_a_collapse_is_reported_and_spoils_no_other_slot():
    flow = power_flow(ieee33(), np.array([1.0, 9.0]))
    assert flow.solved.tolist() == [True, False]
    assert flow.loss_kw[0] == pytest.approx(202.677, abs=1e-3)
    assert "in slot 1 the voltage collapses" in describe_violation(flow)


def test_an_overload_names_its_line():
    assert "line 1-2 carries" in describe_violation(power_flow(rated_feeder(), np.ones(1)))
