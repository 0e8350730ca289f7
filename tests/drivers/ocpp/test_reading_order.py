"""A reading that is older than one already seen is history, however recent it is."""

import pytest

from drivers.charger import Measured

POWER = {"value": 7200, "measurand": "Power.Active.Import"}


async def is_live(rig, peer, transaction, sample=POWER, **more):
    before = len(rig.host.all(Measured))
    await peer.meter([sample], transaction, **more)
    (reading,) = rig.host.all(Measured)[before:]
    return reading.live


@pytest.fixture
async def charging(rig, version):
    """A charger with two connectors, and the transaction on its first, which has just sent a reading."""
    peer = await rig.charger(version, connectors=2)
    name = await peer.start()
    rig.clock.advance(60)
    assert await is_live(rig, peer, name)
    return peer, name


@pytest.mark.parametrize("age_s", [6, 20])
async def test_a_replayed_reading_is_not_live_and_the_next_one_is(rig, charging, age_s):
    peer, name = charging
    rig.clock.advance(5)
    assert not await is_live(rig, peer, name, age_s=age_s)
    assert await is_live(rig, peer, name)


async def test_a_late_reading_is_live_while_none_is_newer(rig, charging):
    peer, name = charging
    rig.clock.advance(20)
    assert await is_live(rig, peer, name, age_s=10)
    assert await is_live(rig, peer, name, age_s=10)  # timestamps may have only whole seconds


async def test_each_connector_has_its_own_order(rig, charging):
    peer, name = charging
    other = await peer.start(connector=2, age_s=30)
    assert await is_live(rig, peer, other, connector=2, age_s=10)
    assert not await is_live(rig, peer, name, age_s=10)


async def test_a_clock_aligned_reading_may_carry_the_start_of_its_interval(rig, charging):
    peer, name = charging
    assert await is_live(rig, peer, name, POWER | {"context": "Sample.Clock"}, age_s=10)


@pytest.mark.parametrize("step_s", [20, 600, 3 * 86_400])
async def test_readings_are_soon_live_again_after_the_chargers_clock_steps_back(rig, charging, step_s):
    peer, name = charging
    peer.clock_error_s, seen = -step_s, []
    for _ in range(8):
        rig.clock.advance(5)
        seen.append(await is_live(rig, peer, name))
    assert not seen[0]  # it cannot yet be told from a replay
    assert all(seen[3:])
    assert not await is_live(rig, peer, name, age_s=10)


async def test_a_reboot_forgets_the_newest_reading(rig, charging):
    peer, name = charging
    peer.clock_error_s = -10
    await rig.boot(peer)
    assert await is_live(rig, peer, name)
