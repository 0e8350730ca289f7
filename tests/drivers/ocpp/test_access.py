import asyncio
import logging
import shutil
import ssl
import subprocess

import pytest
from websockets.exceptions import InvalidHandshake, InvalidStatus

from drivers.charger import Disconnected, Refused
from drivers.errors import InputError
from drivers.ocpp import server
from drivers.ocpp.settings import ChargerLink, OcppSettings, check_access
from tests.drivers.ocpp.rig import Rig, basic

KEY = bytes.fromhex("ff3a" * 8)


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("pki")
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    authority = "-addext keyUsage=keyCertSign"
    for file, name, extra in [
        ("ca", "ca", authority),
        ("server", "server", signed),
        ("CP", "CP", signed),
        ("other", "other", signed),
        ("self", "CP", ""),
    ]:
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        command += f" -subj /CN={name} -keyout {file}.key -out {file}.pem {extra}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


def client_tls(pki, name=None):
    context = ssl.create_default_context(cafile=pki / "ca.pem")
    if name:
        context.load_cert_chain(pki / f"{name}.pem", pki / f"{name}.key")
    return context


def server_tls(pki):
    return {"tls_cert": pki / "server.pem", "tls_key": pki / "server.key"}


async def test_an_unlisted_charger_is_refused_and_shown(rig):
    with pytest.raises(InvalidStatus, match="404"):
        await rig.dial(path="/%0A" + "x" * 200)
    assert rig.host.events == [Refused("x" * 63, "not listed")]


@pytest.mark.parametrize(
    ("configured", "sent"),
    [("s3:cret", b"s3:cret"), (KEY.hex(), KEY), (KEY.hex(), KEY.hex().encode()), ("secret", b"736563726574")],
)
async def test_a_password_counts_as_text_or_as_bytes(rig, configured, sent):
    await rig.serve(password=configured)
    peer = await rig.dial(additional_headers=basic("CP", sent))
    assert (await peer.boot())["status"] == "Accepted"


@pytest.mark.parametrize(
    "headers",
    [{}, basic("CP", b"wrong"), basic("CP", b""), basic("CQ", b"secret"), {"Authorization": "Basic é"}],
)
async def test_a_wrong_password_is_refused_and_leaves_the_real_charger_alone(rig, headers):
    await rig.serve(password="secret")
    real = await rig.dial(additional_headers=basic("CP", b"secret"))
    with pytest.raises(InvalidStatus, match="401"):
        await rig.dial(additional_headers=headers)
    assert "password" in rig.host.last(Refused).reason
    assert ((await real.boot())["status"], rig.host.all(Disconnected)) == ("Accepted", [])


async def test_tls_with_a_password(rig, pki):
    await rig.serve(server_tls(pki), password="secret")
    peer = await rig.dial(ssl=client_tls(pki), additional_headers=basic("CP", b"secret"))
    assert (await peer.boot())["status"] == "Accepted"


async def test_a_client_certificate_must_be_signed_and_the_chargers_own(rig, pki):
    await rig.serve(server_tls(pki) | {"tls_client_ca": pki / "ca.pem"})
    for name in (None, "other", "self"):
        with pytest.raises((InvalidHandshake, OSError)):
            await rig.dial(ssl=client_tls(pki, name))
    reasons = [event.reason for event in rig.host.all(Refused)]
    assert reasons == ["no client certificate", "the certificate is another charger's"]
    peer = await rig.dial(ssl=client_tls(pki, "CP"))
    assert (await peer.boot())["status"] == "Accepted"


@pytest.mark.parametrize(
    ("key", "file"), [("tls_cert", "gone.pem"), ("tls_key", "CP.key"), ("tls_client_ca", "ca.key")]
)
async def test_bad_tls_files_are_named(rig, pki, key, file):
    with pytest.raises(InputError, match=f"{file}.*{key}"):
        await rig.serve(server_tls(pki) | {key: pki / file})


async def test_a_taken_port_is_named(rig):
    await rig.serve()
    second = Rig()
    settings = OcppSettings(listen=f"127.0.0.1:{rig.server.port}")
    with pytest.raises(InputError, match=r"ocpp\.listen"):
        await server.CentralSystem(settings, [], second.host, second.clock).start()


async def test_sockets_past_the_cap_are_cut(rig, monkeypatch):
    monkeypatch.setattr(server, "SPARE_SOCKETS", 0)
    peer = await rig.charger()
    _, idle = await asyncio.open_connection("127.0.0.1", rig.server.port)
    with pytest.raises((InvalidHandshake, OSError)):
        await rig.dial()
    assert "currentTime" in await peer.call("Heartbeat", {})
    idle.close()


async def test_tags_and_passwords_stay_out_of_the_log(rig, caplog):
    caplog.set_level(logging.DEBUG, "drivers")
    await rig.serve(password="secret")
    headers = basic("CP", b"secret")
    peer = await rig.dial(additional_headers=headers)
    await peer.start(tag="PRIVATE")
    await peer.exchange("x", '[2,"x","Authorize",{"idTag":"PRIVATE",}]')
    assert "broken_frame" in caplog.text
    assert not any(word in caplog.text for word in ("PRIVATE", "secret", headers["Authorization"]))


def test_listening_beyond_loopback_needs_credentials_or_a_word():
    bare, guarded = ChargerLink(id="A"), ChargerLink(id="B", password="x")
    check_access(OcppSettings(), [bare])
    check_access(OcppSettings(listen="0.0.0.0:9000"), [guarded])
    check_access(OcppSettings(listen="0.0.0.0:9000", allow_unauthenticated=True), [bare])
    check_access(OcppSettings(listen="0.0.0.0:9000", tls_cert="a", tls_client_ca="b"), [bare])
    with pytest.raises(ValueError, match=r"chargers\[A\].password"):
        check_access(OcppSettings(listen="0.0.0.0:9000"), [guarded, bare])
