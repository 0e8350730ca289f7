"""The daemon's leases for a charger whose clock is of no use."""

import pytest

from tests.controller.services.backoffice.rig import POWER, Rig, leased


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
async def test_a_fixed_timestamp_gets_its_share_and_a_lease_that_ends_after_a_restart(tmp_path, version):
    rig = Rig(tmp_path)
    await rig.start({"chargers": {"CP": {"relay": False}}}, {"free_vend": True})
    try:
        peer = await rig.charger(version)
        peer.now = lambda: 1_600_000_000
        name = await peer.start()
        await leased(peer, 20)
        started = rig.session.started
        await rig.restart()
        peer = await rig.charger(version, boot=False)
        peer.now = lambda: 1_600_000_000
        await peer.status("Charging" if version == "1.6" else "Occupied")
        for _ in range(2):
            await peer.meter(POWER, name)
        await leased(peer, 20)
        leases = [one for one in peer.profiles if "transactionId" in one.fields]
        _, (ends_s, failsafe_a) = leases[-1].periods
        assert ({one.form[1] for one in leases}, failsafe_a) == ({"Relative"}, 6)
        assert 180 <= ends_s <= rig.daemon.clock.utc() - started + 180
    finally:
        await rig.close()
