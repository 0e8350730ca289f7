import pytest

from tests.controller.services.backoffice.campaign import CAN_RUN, Campaign


@pytest.mark.skipif(not CAN_RUN, reason="run `npm install` in tests/peers")
async def test_sessions_reach_a_strict_back_office_through_outages_and_kills(tmp_path):
    outcome = await Campaign(tmp_path, seed=1).play(sessions=8, chargers=4)
    assert (outcome.problems, outcome.sessions, outcome.limit_violations) == ([], 8, 0)
    assert outcome.energy_kwh > 0
    assert outcome.upsets.keys() == {"kills", "outages", "lost replies"}
