import pytest

from controller.chargers import consumers
from controller.site.limits import Cap, Cause, Reason
from controller.web.explain import real_reason, why_of, why_short
from tests.controller.web.rig import EVENING, station


@pytest.mark.parametrize("cause", Cause)
def test_every_cause_has_a_sentence(cause):
    reason = Reason(cause, "{0} yard")
    for text in (why_of(reason).sentence, why_short(reason)):
        assert text[0].isupper()
        assert text.endswith(".")
        assert cause is not Cause.CIRCUIT or "{0} yard" in text


def test_each_of_the_guards_fail_safe_reasons_has_its_own():
    reasons = [
        one for one in vars(consumers).values() if isinstance(one, Reason) and one.cause is Cause.FAILSAFE
    ]
    reasons += [Reason(Cause.FAILSAFE), Reason(Cause.FAILSAFE, "circuit:yard silent")]
    assert len({why_of(reason).sentence for reason in reasons}) == len(reasons) > 4


@pytest.mark.parametrize(("band_share", "blamed"), [(1, "grid connection"), (0.8, "local grid")])
async def test_the_band_is_blamed_only_if_it_is_narrower_than_the_connection(tmp_path, band_share, blamed):
    async with station(tmp_path, site={"max_current_a": 16}, chargers=[{"id": "A"}, {"id": "B"}]) as rig:
        band_kw = band_share * rig.daemon.site.site.limit_kw
        rig.daemon.station.set_caps("band", [Cap(0, 2 * EVENING, Reason(Cause.FEEDER), band_kw, band_kw)])
        session = await rig.plug_in(energy_kwh=40)
        wishes = {"energy_kwh": 40, "departure": "2026-06-10T19:00"}
        (await rig.http.patch(f"api/sessions/{session.id}", json=wishes)).raise_for_status()
        await rig.shown("A", lambda view: view["power_kw"] and view["session"]["promise"])
        assert blamed in why_short(real_reason(rig.daemon.station, Reason(Cause.FEEDER), EVENING + 600))
