import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.charger import Step
from drivers.ocpp import profiles
from drivers.ocpp.profiles import Form
from drivers.ocpp.settings import ChargerLink
from tests.drivers.ocpp.rig import amps

AC = ChargerLink(id="CP")


@pytest.mark.parametrize(
    ("step", "unit", "link", "expected"),
    [
        (amps(61 * 0.1), "A", AC, "6.1"),
        (amps(8.19), "A", AC, "8.1"),
        (amps(6 - 1e-12), "A", AC, "6"),
        (amps(5.99), "A", AC, "0"),
        (amps(5.99), "W", AC, "0"),
        (amps(-8.19), "A", AC, "-8.1"),
        (amps(15.9), "A", ChargerLink(id="CP", whole_amps=True), "15"),
        (Step(0, 76, 50), "A", ChargerLink(id="CP", kind="dc", dc_voltage_v=500), "100"),
    ],
)
def test_rounding(step, unit, link, expected):
    assert str(profiles.amount(step, Form(unit, "absolute"), link)) == expected


@given(
    st.lists(st.tuples(st.floats(0.01, 5), st.floats(0, 32)), min_size=1, max_size=5),
    st.floats(0, 32),
    st.floats(0, 100),
    st.integers(2, 6),
)
def test_a_schedule_never_allows_more_than_its_steps(later, first_a, elapsed_s, most):
    steps = [amps(first_a)]
    for gap_s, current_a in later:
        steps.append(amps(current_a, steps[-1].after_s + gap_s))
    schedule = profiles.schedule(
        profiles.shortened(steps, most), Form("A", "relative"), AC, 3, None, elapsed_s
    )
    periods = [(one["startPeriod"], one["limit"]) for one in schedule["chargingSchedulePeriod"]]
    starts = [start for start, _ in periods]
    assert starts[0] == 0
    assert starts == sorted(set(starts))
    assert len(periods) <= most
    for after_s in [step.after_s + 0.001 for step in steps] + [n / 4 for n in range(110)]:
        wanted = next(step.current_a for step in reversed(steps) if step.after_s <= after_s)
        limit = next(limit for start, limit in reversed(periods) if start <= elapsed_s + after_s)
        assert limit <= wanted + 1e-6
