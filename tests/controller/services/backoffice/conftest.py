import pytest

from controller.services.backoffice import service, uplink
from drivers.ocpp import connection
from tests.controller.services.backoffice.rig import Rig
from tests.drivers.ocpp.rig import VERSIONS


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    """Each frame that a charger was sent is also checked against the official schemas."""
    for module, name in (
        (uplink, "REDIAL_S"),
        (uplink, "LONGEST_REDIAL_S"),
        (service, "REVIEW_S"),
        (connection, "BOOT_GRACE_S"),
    ):
        monkeypatch.setattr(module, name, 0.1)
    monkeypatch.setattr(uplink, "RETRY_S", 0.002)
    rig = Rig(tmp_path)
    yield rig
    await rig.close()
    for peer in rig.peers:
        peer.check_frames()


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param
