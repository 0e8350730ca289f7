"""When a profile names its number of phases, and how the controller learns that limits go out in watts.

The `rig` fixture checks every frame against its version's schema.
"""

from dataclasses import replace

import pytest

from drivers.charger import Connected, Lease, Outcome, Step
from tests.drivers.ocpp.rig import OUTLET, amps, lease, profile_in


def phases_named(profile):
    return [period.get("numberPhases") for period in profile.schedule["chargingSchedulePeriod"]]


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("switches", [False, True])
async def test_amperes_name_the_phases_only_to_a_charger_that_switches(rig, version, switches, phases):
    peer = await rig.charger(version, phase_switching=switches)
    await rig.server.set_default("CP", amps(6), phases)
    await rig.server.set_limit(replace(lease(await peer.start(), 16), phases=phases))
    default, live = peer.profiles
    named = phases if switches else None
    assert (phases_named(default), phases_named(live)) == ([named], [named, named])
    assert (live.form[0], [limit for _, limit in live.periods]) == ("A", [16, 6])


@pytest.mark.parametrize("switches", [False, True])
async def test_watts_always_name_the_phases_of_an_ac_charger(rig, version, switches):
    peer = await rig.charger(version, limit_unit="W", phase_switching=switches)
    await rig.server.set_limit(Lease(OUTLET, await peer.start(), (Step(0, 10, 2.3),), 1))
    assert (peer.profiles[0].periods, phases_named(peer.profiles[0])) == ([(0, 2300)], [1])


@pytest.mark.parametrize(
    ("said", "keys", "takes_watts"),
    [
        ("", {}, False),
        ("Current,Power", {}, False),
        ("Power", {}, True),
        ("Power", {"limit_unit": "A"}, False),
        ("", {"limit_unit": "W"}, True),
        ("", {"kind": "dc"}, True),
    ],
)
async def test_the_controller_is_told_the_unit_that_is_sent(rig, version, said, keys, takes_watts):
    settings = {"ChargingScheduleAllowedChargingRateUnit": said, "SmartChargingCtrlr.RateUnit": said}
    peer = await rig.charger(version, settings=settings, **keys)
    await rig.quiet(peer)
    assert rig.host.last(Connected).takes_watts is takes_watts
    await rig.server.set_default("CP", amps(6), 3)
    assert peer.profiles[-1].form[0] == ("W" if takes_watts else "A")


async def test_the_controller_is_told_of_watts_that_were_found_by_trying(rig, version):
    def only_watts(payload):
        return {"status": "Accepted" if profile_in(payload).form[0] == "W" else "Rejected"}

    peer = await rig.charger(version, {"SetChargingProfile": only_watts})
    await rig.quiet(peer)
    assert not rig.host.last(Connected).takes_watts
    assert await rig.server.set_default("CP", amps(6), 3) is Outcome.ACCEPTED
    assert await rig.server.set_limit(lease(await peer.start(), 16)) is Outcome.ACCEPTED
    assert rig.host.last(Connected).takes_watts
