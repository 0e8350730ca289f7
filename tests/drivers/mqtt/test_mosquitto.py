import subprocess

import aiomqtt
import pytest

from drivers.mqtt import topics
from drivers.mqtt.bus import Bus
from tests.drivers.mqtt.network import DEPLOY, Mosquitto
from tests.drivers.mqtt.support import client, running
from tests.support import until


@pytest.fixture
async def mosquitto(tmp_path):
    async with Mosquitto(tmp_path, "A", "B", "feeds", "homeassistant", "grid-operator").running() as broker:
        yield broker


async def test_a_station_reads_and_writes_only_its_own_topics(mosquitto):
    async with (
        client(mosquitto.settings("coordinator"), "c", "#") as coordinator,
        client(mosquitto.settings("A"), "same id", "#") as a,
        client(mosquitto.settings("B"), "same id", "#") as b,
        client(mosquitto.settings("feeds"), "f") as feeds,
        client(mosquitto.settings("homeassistant"), "h", "homeassistant/#") as home,
    ):
        own, discovery = topics.up("A", "later/service"), "homeassistant/sensor/A/power/config"
        forbidden = [topics.up("B", "bid"), topics.down("B", "award"), topics.down("A", "award")]
        forbidden += ["stationd/v1/feeds/price", "homeassistant/sensor/B/power/config"]
        for topic in (*forbidden, discovery, own):
            a.publish(topic, "1", retain=True)
        await until(lambda: coordinator.heard and home.heard)
        coordinator.publish(topics.down("B", "award"), "2")
        await until(lambda: b.heard)
        feeds.publish("stationd/v1/feeds/price", "3")
        await until(lambda: a.heard and len(b.heard) == 2)
    assert [one.topic for one in coordinator.heard if one.payload == b"1"] == [own]
    assert [one.topic for one in home.heard] == [discovery]
    assert [one.payload for one in a.heard] == [b"3"]
    assert [one.payload for one in b.heard] == [b"2", b"3"]


async def test_a_grid_operator_exchanges_tasks_and_nothing_else(mosquitto):
    async with (
        client(mosquitto.settings("grid-operator"), "g", "#") as operator,
        client(mosquitto.settings("A"), "a", "#") as a,
    ):
        for name in ("award", "task"):
            operator.publish(topics.down("A", name), "1")
        for name in ("metered", "task"):
            a.publish(topics.up("A", name), "2")
        await until(lambda: a.heard and operator.heard)
    assert [one.topic for one in a.heard] == [topics.down("A", "task")]
    assert [one.topic for one in operator.heard] == [topics.up("A", "task")]


async def test_no_login_and_a_wrong_password_are_refused(mosquitto):
    settings = mosquitto.settings("A")
    for username, password in ((None, None), ("A", mosquitto.passwords["B"])):
        login = {"username": username, "password": password, "tls_context": settings.tls_context()}
        with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
            async with aiomqtt.Client(*settings.broker, **login):
                pass


async def test_a_broker_that_the_station_does_not_trust_gets_no_password(mosquitto, caplog):
    bus = Bus(mosquitto.settings("A", ca_file=None, tls=True), "A")
    async with running(bus):
        await until(lambda: "CERTIFICATE_VERIFY_FAILED" in caplog.text)
        assert not bus.connected
    assert mosquitto.passwords["A"] not in caplog.text


def test_setting_up_again_only_adds_the_new_station(tmp_path):
    Mosquitto(tmp_path, "A")
    authority = (tmp_path / "ca.pem").read_bytes()
    assert list(Mosquitto(tmp_path, "A", "B").passwords) == ["B"]
    assert (tmp_path / "ca.pem").read_bytes() == authority
    refused = subprocess.run([DEPLOY / "setup.sh", tmp_path, "localhost", "a/#"], capture_output=True)
    assert refused.returncode == 2
