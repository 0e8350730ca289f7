import pytest

from drivers.ocpp import connection, limiter
from tests.drivers.ocpp.rig import VERSIONS, Rig


@pytest.fixture
async def rig(monkeypatch):
    """Every test with a rig also checks each frame that the server sent against the official schemas."""
    monkeypatch.setattr(connection, "BOOT_GRACE_S", 600)
    monkeypatch.setattr(limiter, "REPEAT_AFTER_S", 0)
    rig = Rig()
    yield rig
    await rig.close()
    for peer in rig.peers:
        peer.check_frames()


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param
