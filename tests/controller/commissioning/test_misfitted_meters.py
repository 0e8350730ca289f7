"""Current transformers that are backwards or of the wrong ratio, and the site-file lines that mend them."""

import pytest

from tests.controller.station.scenes import (
    METER,
    NOON,
    advised_line,
    car,
    charging,
    fuse_a,
    longest_overload_s,
    restart,
    socket,
    watch,
)
from tests.faults.rig import site_of

PHASES = ("L1", "L2", "L3")


def site_with(backwards=(), scale=1, keys=None, **sections):
    """The rig has no Modbus driver, so the simulated meter shows what one would make of the file's `keys`."""
    keys = keys or {}
    flipped = set(backwards) ^ set(keys.get("invert_phases", ())) ^ set(PHASES if keys.get("invert") else ())
    errors = {"reversed_phases": sorted(flipped), "scale": [scale * keys.get("ct_ratio", 1)] * 3}
    return site_of(2, meter=METER | keys, simulation={"meters": {"meter": errors}}, **sections)


def after_some_visits(site, **options):
    rig = charging(site, [car()], gap_s=45, house_a=10, **options)
    for _ in range(2):
        socket(rig, "CP1").unplug()
        watch(rig, 45)
        rig.plug("CP1", car())
        watch(rig, 45)
    return rig


@pytest.mark.parametrize(
    ("backwards", "scale", "keys"),
    [
        (PHASES, 1, {}),
        (["L2"], 1, {}),
        (["L1", "L3"], 1, {}),
        ([], 1, {"invert": True}),
        (["L1"], 1, {"invert": True}),
        (["L3"], 1, {"invert_phases": ["L1"]}),
        (PHASES, 1, {"invert_phases": ["L2"]}),
        (["L1", "L2"], 1, {"invert_phases": ["L3"]}),
        ([], 0.2, {}),
        ([], 0.7, {}),
        ([], 1.5, {}),
        ([], 0.05, {"ct_ratio": 10}),
        ([], 1, {"ct_ratio": 2}),
    ],
    ids=str,
)
def test_following_the_alarms_line_mends_the_meter(backwards, scale, keys):
    rig = after_some_visits(site_with(backwards, scale, keys))
    assert fuse_a(rig) <= 40
    assert rig.currents_a()[0] >= 6
    line = advised_line(rig.station.alarms["stale:meter"])

    rig = after_some_visits(site_with(backwards, scale, keys | line))
    assert not rig.station.alarms
    assert 37 <= fuse_a(rig) <= 40


@pytest.mark.parametrize("rated_kw", [5, 25])
@pytest.mark.parametrize("backwards", [PHASES, ("L2",)], ids=str)
def test_listed_pv_does_not_hide_a_backwards_meter(backwards, rated_kw):
    pv = {"rated_kw": rated_kw}
    rig = after_some_visits(site_with(backwards, pv=pv), start=NOON)
    assert longest_overload_s(rig) <= 10
    line = advised_line(rig.station.alarms["stale:meter"])
    assert line == ({"invert": True} if backwards == PHASES else {"invert_phases": ["L2"]})


@pytest.mark.parametrize("rated_kw", [5, 25])
def test_listed_pv_does_not_hide_a_meter_that_reads_low(rated_kw):
    rig = after_some_visits(site_with(scale=0.5, pv={"rated_kw": rated_kw}), start=NOON)
    assert fuse_a(rig) <= 40
    assert advised_line(rig.station.alarms["stale:meter"]) == {"ct_ratio": pytest.approx(2, rel=0.1)}


@pytest.mark.parametrize("rated_kw", [8, 25])
def test_the_export_of_listed_pv_is_believed_and_given_to_cars(rated_kw):
    rig = charging(site_with(pv={"rated_kw": rated_kw}), [], start=NOON)
    assert not any(watch(rig, 60, lambda rig: dict(rig.station.alarms)))
    for name in ("CP1", "CP2"):
        rig.plug(name, car())
        assert not any(watch(rig, 60, lambda rig: dict(rig.station.alarms)))
    assert sum(rig.currents_a()) > 42
    assert not rig.world.monitor.overloads


@pytest.mark.parametrize("export_a", [6, 15])
def test_the_export_of_pv_that_is_not_listed_is_reported_and_not_given_to_cars(export_a):
    rig = charging(site_with(), [], house_a=-export_a)
    watch(rig, 20)
    assert "PV" in rig.station.alarms["stale:meter"]
    for name in ("CP1", "CP2"):
        rig.plug(name, car())
    assert max(map(sum, watch(rig, 120))) <= 40
    assert min(rig.currents_a()) >= 6


@pytest.mark.parametrize(("backwards", "scale"), [(["L2"], 1), ([], 0.5)], ids=str)
def test_a_finding_outlives_a_restart_until_the_file_is_mended(backwards, scale, tmp_path):
    rig = after_some_visits(site_with(backwards, scale), ledger_path=tmp_path / "ledger")
    line = advised_line(rig.station.alarms["stale:meter"])
    restart(rig)
    watch(rig, 5)
    assert advised_line(rig.station.alarms["stale:meter"]) == line

    mended = site_with(backwards, scale, line)
    rig.world.apply_errors(mended.simulation)
    restart(rig, site=mended)
    watch(rig, 120)
    assert not rig.station.alarms
    assert 37 <= fuse_a(rig) <= 40
