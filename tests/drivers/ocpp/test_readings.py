import pytest

from drivers.ocpp import lenient, readings
from drivers.ocpp.settings import ChargerLink
from tests.drivers.ocpp.rig import OUTLET, T0, stamp

P, I, V, E = "Power.Active.Import", "Current.Import", "Voltage", "Energy.Active.Import.Register"  # noqa: E741


def sample(measurand, value, phase=None, **more):
    return {"measurand": measurand, "value": value, "phase": phase, **more}


def phased(measurand, *values):
    return [sample(measurand, value, f"L{n + 1}") for n, value in enumerate(values)]


def read(entries, kind="ac"):
    return readings.read(entries, ChargerLink(id="CP", kind=kind), OUTLET, None, lambda *_: None)


CASES = {
    "a number, and an empty reading": ([sample(P, 7200), sample(I, "")], {"power_kw": 7.2}),
    "not finite": ([sample(P, "NaN"), sample(I, float("inf")), sample(E, "1e999")], {}),
    "unknown units": (
        [sample("Frequency", "50", unit="Hz"), sample(I, "9", unit="C"), sample(P, "7200")],
        {"power_kw": 7.2},
    ),
    "kW, and no measurand": (
        [sample(P, "7.2", unit="kW"), {"value": "15300"}],
        {"power_kw": 7.2, "register_kwh": 15.3},
    ),
    "kWh": ([sample(E, "15.3", unit="kWh")], {"register_kwh": 15.3}),
    "a multiplier": ([sample(P, 7.2, unitOfMeasure={"unit": "W", "multiplier": 3})], {"power_kw": 7.2}),
    "a multiplier and no unit": (
        [sample(E, 153000, unitOfMeasure={"multiplier": -1})],
        {"register_kwh": 15.3},
    ),
    "phases only": (phased(P, 2300, 2300, 2300) + phased(E, 1000), {"power_kw": 6.9, "register_kwh": 1}),
    "a total beside phases": ([*phased(P, 2300, 2300, 2300), sample(P, 7000)], {"power_kw": 7}),
    "an unreadable phase": (phased(P, 2300, "", 2300) + phased(I, 10, "", 10), {}),
    "loose phase labels": (
        [
            sample(I, "16", "L1-N"),
            sample(I, "0", "L2"),
            sample(I, "16", "N"),
            sample(V, 400, "L1-L2"),
            *phased(V, "231", "1.2"),
        ],
        {"currents_a": (16, 0, 0), "power_kw": 3.696},
    ),
    "one phase alone": ([sample(I, "16", "L1"), sample(V, "230", "L1")], {"currents_a": (16, 16, 16)}),
    "one phase, and its power": (
        [sample(I, "16", "L1"), sample(P, "3680")],
        {"currents_a": (16, 0, 0), "power_kw": 3.68},
    ),
    "a lone neutral": ([sample(I, "16", "N")], {}),
    "no phase label": ([sample(I, "16"), sample(V, "230")], {"currents_a": (16, 16, 16)}),
    "discharge": (
        [
            *(
                sample(P, 0),
                sample("Power.Active.Export", 6900),
                sample("Energy.Active.Export.Register", 2000),
            ),
            *(*phased(I, 0, 0, 0), *phased("Current.Export", 10, 10, 10), sample("SoC", 55, location="EV")),
        ],
        {"currents_a": (-10, -10, -10), "power_kw": -6.9, "export_register_kwh": 2, "soc": 0.55},
    ),
    "no export says nothing about import": (
        [sample("Power.Active.Export", 0), sample("Current.Export", 0)],
        {},
    ),
    "offered is not drawn": ([sample("Current.Offered", 32), sample(P, 0)], {"power_kw": 0}),
    "signed data": ([sample(E, "1234", format="SignedData"), sample(E, "1000")], {"register_kwh": 1}),
    "two places": (
        [sample(P, 7200, location="Outlet"), sample(P, 15000, location="Inlet")],
        {"power_kw": 7.2},
    ),
}


@pytest.mark.parametrize(("samples", "expected"), CASES.values(), ids=CASES)
def test_samples(samples, expected):
    found = read([{"timestamp": stamp(T0), "sampledValue": samples}])
    for name in ("currents_a", "power_kw", "register_kwh", "export_register_kwh", "soc"):
        value = getattr(found[0].measured, name) if found else None
        assert value == (pytest.approx(expected[name]) if name in expected else None), name


def test_the_current_of_a_dc_outlet_is_not_a_grid_current():
    ((_, measured),) = read([{"sampledValue": [sample(I, 125), sample(V, 400)]}], "dc")
    assert (measured.currents_a, measured.power_kw) == (None, 50)


def test_entries_join_by_time_and_part_by_context():
    def entry(time, one):
        return {"timestamp": stamp(time), "sampledValue": [one]}

    entries = [entry(T0, one) for one in (*phased(I, 6, 7, 8), sample(E, 880000, context="Sample.Clock"))]
    old, live, aligned = (one.measured for one in read([*entries, entry(T0 - 60, sample(E, 450))]))
    assert (old.register_kwh, live.currents_a, aligned.register_kwh) == (0.45, (6, 7, 8), 880)
    assert aligned.context == "Sample.Clock"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-03-01T10:00:00", T0),
        ("2026-03-01T11:00:00+01", T0),
        ("2026-03-01 11:00:00+0100", T0),
        ("2026-03-01t10:00:00.500000000z", T0 + 0.5),
        ("1970-01-01T00:00:03Z", 3),
        ("0001-01-01T00:00:00Z", None),
        ("yesterday", None),
    ],
)
def test_timestamps(text, expected):
    assert lenient.moment(text) == expected
