"""Signs, corrections and counters."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.modbus.link import DeviceError
from drivers.modbus.meter import REBASE_AFTER, EnergyCounter, Meter
from drivers.modbus.settings import ModbusDevice


def interpret(power_kw, currents_a, powers_kw=(), **keys):
    values = {"power_kw": [power_kw], "currents_a": currents_a, "phase_powers_kw": list(powers_kw)}
    values |= {"voltages_v": [230] * 3, "import_kwh": [100], "export_kwh": [7]}
    return Meter(ModbusDevice(**keys)).interpret(values, 0)


@given(
    st.lists(st.integers(-60, 60), min_size=3, max_size=3),
    st.booleans(),
    st.booleans(),
    st.sets(st.sampled_from([0, 1, 2])),
    st.sampled_from([1, 20]),
)
def test_the_keys_undo_any_wiring(true_a, signed, invert, turned, ratio):
    seen_a = [a / ratio * (-1 if invert != (n in turned) else 1) for n, a in enumerate(true_a)]
    seen_kw = [a * 0.23 for a in seen_a]
    keys = {"invert": invert, "invert_phases": [f"L{n + 1}" for n in turned], "ct_ratio": ratio}
    reading, warning = interpret(sum(seen_kw), seen_a if signed else list(map(abs, seen_a)), seen_kw, **keys)
    assert reading.currents_a == pytest.approx(true_a)
    assert (reading.power_kw, warning) == (pytest.approx(sum(true_a) * 0.23, abs=1e-9), None)


@pytest.mark.parametrize(
    ("power_kw", "currents_a", "powers_kw", "signed_a"),
    [
        (4, [10, 20, 30], [], (10, 20, 30)),  # a poor power factor is not taken for export
        (-13.8, [10, 20, 30], [], (-10, -20, -30)),
        (-4.6, [10, 40, 10], [], (10, -40, 10)),
        (4.6, [10, -20, 30], [], (10, -20, 30)),
        (4.5, [10, 10, 30], [2.3, 2.3, -0.1], (10, 10, 30)),
        (4.6, [10, None, 10], [], None),
    ],
)
def test_direction_of_each_phase(power_kw, currents_a, powers_kw, signed_a):
    assert interpret(power_kw, currents_a, powers_kw)[0].currents_a == signed_a


@pytest.mark.parametrize(
    ("power_kw", "sizes_a", "signed_a"),
    [
        (-2.3, [10, 10, 10], (10, 10, 10)),  # any one of the three may be the import
        (-6.9, [10, 10, 30], (10, 10, -30)),  # L1 and L2 cancel out, either way round
        (-6.67, [10, 11, 30], (10, 11, -30)),  # nearly a tie, which a power factor could tip
        (-9.2, [10, 20, 30], (10, -20, -30)),  # only one set of signs fits
        (-6.7, [10, 10, 10], (-10, -10, -10)),
    ],
)
def test_without_signs_a_tie_is_import_and_an_undoubted_export_stays(power_kw, sizes_a, signed_a):
    assert interpret(power_kw, sizes_a)[0].currents_a == signed_a


@given(st.lists(st.integers(-60, 60), min_size=3, max_size=3))
def test_without_signs_no_import_is_taken_for_export(true_a):
    reading, _ = interpret(sum(true_a) * 0.23, list(map(abs, true_a)))
    assert all(seen in (true, abs(true)) for seen, true in zip(reading.currents_a, true_a, strict=True))


def test_invert_swaps_the_counters():
    reading, _ = interpret(-2.3, [10, 0, 0], invert=True, ct_ratio=2)
    assert (reading.power_kw, reading.import_kwh, reading.export_kwh) == (4.6, 14, 200)


def test_when_power_and_currents_disagree_only_the_safe_figure_is_kept():
    reading, warning = interpret(69, [10, 10, 10])
    assert (reading.power_kw, reading.currents_a) == (69, None)
    assert "profile" in warning
    with pytest.raises(DeviceError):
        interpret(-69, [10, 10, 10])


def test_a_counter_that_wakes_at_zero_or_spikes_books_nothing():
    counter = EnergyCounter()
    seen = [5000, *[0] * 100, 5000.1, 4e6, 5000.2]
    checked = [counter.checked(kwh, at, 10) for at, kwh in enumerate(seen)]
    assert [one for one in checked if one is not None] == [5000, 5000.1, 5000.2]


def test_a_replaced_meter_is_believed_in_the_end():
    counter = EnergyCounter()
    counter.checked(5000, 0, 10)
    checked = [counter.checked(3 + at / 1000, at, 10) for at in range(1, REBASE_AFTER + 3)]
    assert checked[0] is None
    assert checked[-1] == pytest.approx(3, abs=0.1)
