import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.services.coordination.band import Band
from controller.site.coordination import Coordination
from controller.site.file import Site
from controller.station.core import Station
from coordinator.stations.issued_bands import IssuedBands, Lease
from drivers.clock import Now
from drivers.mqtt.coordination import Award

START = 1_780_272_000.0
DEFAULT_KW = (20.0, 5.0)
SITE = Site(site={"id": "A", "import_limit_kw": 100})
SETTINGS = Coordination(default_import_kw=20, default_export_kw=5)
kw = st.lists(st.sampled_from([0.0, 10.0, 50.0, 100.0]), min_size=4, max_size=4)
steps = st.one_of(
    st.tuples(st.just("issue"), kw, kw, st.integers(1, 4)),
    st.tuples(st.just("deliver"), st.integers(0, 9)),
    st.tuples(st.just("report"), st.integers(0, 9)),
    st.tuples(st.just("wait"), st.integers(1, 1200)),
    st.tuples(st.just("restart")),
)


def award_at(now, serial, import_kw, export_kw, slots):
    edges = [now, *((now // 900 + np.arange(1, 5)) * 900).tolist()]
    return Award(
        serial=serial,
        expires=edges[slots],
        edges=edges,
        import_kw=[0] * 4,
        price_per_kwh=[0] * 4,
        max_import_kw=import_kw,
        max_export_kw=export_kw,
    )


@given(st.lists(steps, min_size=10, max_size=40))
def test_a_station_never_holds_more_than_its_budget_whatever_is_lost_repeated_or_reordered(script):
    now, issued, awards, reports = Now(START, 0.0), IssuedBands(), [], []
    station = Station(SITE, now)
    band = Band(station, SETTINGS, now)
    for step, *values in script:
        if step == "issue":
            awards.append(award_at(now.utc, issued.serial + 1, *values))
            issued.issue(Lease.of(awards[-1]), now.utc)
        elif step == "deliver" and awards:
            # After a restart the broker's retained message, the newest, comes before any straggler.
            band.take(awards[-1 - values[0] % len(awards) if band.serial else -1], now)
            reports.append(band.serial)
        elif step == "report" and reports:
            issued.report(reports[-1 - values[0] % len(reports)])
        elif step == "wait":
            now = Now(now.utc + values[0], now.mono + values[0])
            band.review(now)
        elif step == "restart":
            band = Band(station, SETTINGS, now)
        issued = IssuedBands.model_validate_json(issued.model_dump_json())
        (cap,) = (cap for cap in station.caps["feeder"] if cap.start <= now.utc < cap.end)
        for alive in (True, False):
            budget = issued.budget(np.array([now.utc, now.utc + 900]), DEFAULT_KW, alive=alive)
            assert cap.import_kw <= budget.import_kw[0]
            assert cap.export_kw <= budget.export_kw[0]


def test_an_acknowledgement_frees_the_old_band_and_silence_brings_back_the_default():
    issued, edges = IssuedBands(), START + 900.0 * np.arange(5)
    issued.issue(Lease.of(award_at(START, 1, [100] * 4, [0] * 4, 2)), START)
    issued.report(1)
    issued.issue(Lease.of(award_at(START, 2, [10] * 4, [0] * 4, 3)), START)
    assert issued.budget(edges, DEFAULT_KW, alive=True).import_kw.tolist() == [100, 100, 20, 20]
    issued.report(2)
    assert issued.budget(edges, DEFAULT_KW, alive=True).import_kw.tolist() == [10, 10, 10, 20]
    assert issued.budget(edges, DEFAULT_KW, alive=False).import_kw.tolist() == [20, 20, 20, 20]


def test_a_clock_that_is_set_back_does_not_prolong_a_band():
    station = Station(SITE, Now(START, 0))
    band = Band(station, SETTINGS, Now(START, 0))
    band.take(award_at(START, 1, [100] * 4, [0] * 4, 2), Now(START, 0))
    band.review(Now(START + 10, 1799))
    assert station.agreement is not None
    band.review(Now(START + 11, 1800))
    assert [cap.import_kw for cap in station.caps["feeder"]] == [20]
    assert station.agreement is None
