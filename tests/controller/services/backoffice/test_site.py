"""The relay as the operator meets it: the site file and the API."""

import pytest
from pydantic import ValidationError

from tests.controller.services.backoffice.rig import ScriptedBackOffice
from tests.controller.web.rig import odd_charger, site_file, station
from tests.drivers.web.support import samples_of
from tests.support import until


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"url": "https://csms.example"}, "should be an address"),
        ({"url": "wss://user:s3cret@csms.example"}, "set `password`"),
        ({"password": "s3cret", "hex_password": True}, "must be hexadecimal"),
        ({"ca_file": "missing.pem"}, "cannot load missing.pem"),
        ({"url": "ws://csms.example", "cert_file": "own.pem"}, "need a wss:// url"),
        ({"chargers": {"C": {}}}, "there is no charger 'C'"),
        ({"chargers": {"A": {"id": "B"}}}, "two chargers have the id 'B'"),
    ],
)
def test_mistakes_are_named(tmp_path, keys, cause):
    with pytest.raises(ValidationError, match=cause) as raised:
        site_file(tmp_path, backoffice={"url": "wss://csms.example"} | keys)
    assert "s3cret" not in str(raised.value)


async def test_a_simulation_has_no_back_office(tmp_path):
    async with station(tmp_path, backoffice={"url": f"ws://127.0.0.1:{ScriptedBackOffice().port}"}) as rig:
        assert (rig.daemon.backoffice, (await rig.get("api/status"))["backoffice"]) == (None, None)
        assert (await rig.http.post("api/backoffice/retry")).status_code == 404


async def test_the_api_shows_the_link_and_what_was_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.services.backoffice.uplink.RETRY_S", 0)
    backoffice = ScriptedBackOffice()
    backoffice.answers["StartTransaction"] = "FormationViolation"
    await backoffice.up()
    keys = {"url": f"ws://127.0.0.1:{backoffice.port}/secret-path"}
    async with station(tmp_path, False, backoffice=keys) as rig, odd_charger(rig, "A", "Acme", "TAG1"):

        async def shown(refused):
            view = (await rig.get("api/status"))["backoffice"]
            return view["refused"] == refused and view

        view = await until(lambda: shown(1))
        assert [one["link"] for one in view["chargers"]] == ["up", "idle"]
        assert "secret-path" not in str(view)
        found = samples_of((await rig.http.get("metrics")).text)
        assert [found[f"stationd_backoffice_{name}",] for name in ("links_up", "links_down", "refused")] == [
            1,
            0,
            1,
        ]
        (message,) = await rig.get("api/backoffice/refused")
        assert (message["payload"]["idTag"], message["problem"]) == ("TAG1", "it answered FormationViolation")
        await rig.http.post("api/backoffice/discard")
        await until(lambda: shown(0))
    await backoffice.down()
