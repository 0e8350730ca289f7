"""What a charger's own meter says with each of its errors."""

import pytest

from sim_hardware.site.errors import ChargerErrors
from tests.sim_hardware.equipment.bench import Bench
from tests.sim_hardware.rig import NOON

ONE_PHASE = {"phases": 1, "max_kw": 7.36}


def test_a_good_charger_reports_the_truth():
    bench = Bench()
    bench.after(3600)
    report = bench.connector.report()
    assert (report.at, *report.currents_a, *report[2:]) == pytest.approx(
        (NOON + 3600, 16, 16, 16, 11.04, 11.04, 0)
    )


@pytest.mark.parametrize(("scale", "offset_a", "said_a"), [(1.25, 0, 20), (0.5, 1, 9), (1, -20, 0)])
def test_misreporting_leaves_the_flow_the_register_and_idle_phases_true(scale, offset_a, said_a):
    bench = Bench(car=ONE_PHASE, report_scale=scale, report_offset_a=offset_a)
    ((said, true),) = bench.reports(1)
    assert (*said.currents_a, said.power_kw) == pytest.approx((said_a, 0, 0, said_a * 0.23))
    assert (said.register_kwh, bench.after(0)) == (true.register_kwh, 16)
    bench.limit(0)
    assert bench.connector.report().power_kw == 0


def test_a_dc_charger_misreports_its_power_and_has_no_currents():
    ((said, true),) = Bench(spec={"dc_kw": 50, "efficiency": 0.9}, report_scale=2).reports(1)
    assert (said.currents_a, said.power_kw) == (None, pytest.approx(2 * true.power_kw))


def test_spikes_come_at_their_share_and_are_the_same_for_the_same_seed():
    first, second = (Bench(spike_share=0.2, spike_a=650).reports(300) for _ in range(2))
    spikes = [said for said, true in first if said != true]
    assert first == second
    assert 40 < len(spikes) < 80
    assert {one.currents_a for one in spikes} == {(650, 650, 650)}


def test_a_frozen_charger_repeats_itself_under_new_timestamps_and_still_obeys():
    bench = Bench()
    ((last, _),) = bench.reports(1)
    bench.charger.set_errors(frozen=True)
    bench.limit(8)
    bench.charger.set_errors(spike_share=1)
    assert [said for said, _ in bench.reports(2)] == [last._replace(at=last.at + one) for one in (10, 20)]
    assert bench.after(0) == 8
    bench.charger.set_errors(ChargerErrors())
    assert bench.connector.report() == bench.connector.true_report()


def test_replays_are_earlier_readings_of_the_same_transaction():
    bench = Bench(replay_share=0.3)
    pairs = bench.reports(200)
    replays = [(said, true) for said, true in pairs if said != true]
    assert 40 < len(replays) < 80
    assert all(said.at < true.at and (said, said) in pairs for said, true in replays)
    bench.connector.stop("Remote")
    bench.connector.start()
    bench.charger.set_errors(replay_share=1)
    ((said, true),) = bench.reports(1)
    assert said == true


def test_energy_only_gives_whole_watt_hours():
    ((said, _),) = Bench("energy_only").reports(1)
    assert said[1:4] == (None, None, 0.031)


@pytest.mark.parametrize(("quirks", "said_a"), [((), (16, 0, 0)), (("labels_by_grid_phase",), (0, 0, 16))])
def test_labels_follow_the_terminals_or_the_grid(quirks, said_a):
    bench = Bench(*quirks, car=ONE_PHASE, spec={"grid_phases": (2, 0, 1)})
    assert bench.connector.report().currents_a == pytest.approx(said_a)
