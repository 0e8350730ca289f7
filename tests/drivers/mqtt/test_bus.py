import asyncio

import aiomqtt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from drivers.errors import InputError
from drivers.mqtt import topics
from drivers.mqtt.bus import MAX_PAYLOAD_BYTES, MAX_QUEUED, Bus, Message
from drivers.mqtt.settings import BrokerSettings, MqttSettings
from tests.drivers.mqtt.support import broker, client, running
from tests.support import free_port, until


class Reading(Message):
    power_kw: float


@given(st.text(min_size=1))
def test_any_text_is_one_level_and_comes_back(text):
    assert not set(topics.level(text)) & set("/+#$\0 ")
    assert topics.station_of(topics.up(text, "a/b")) == text


def test_a_station_has_one_spelling():
    assert topics.station_of("stationd/v1/stations/%41/up/state") is None
    assert topics.station_of("A/up/state") is None


async def test_bad_messages_are_dropped_and_good_ones_still_arrive(caplog):
    async with broker() as settings, client(settings, "writer") as writer:
        bus, heard = Bus(settings, "reader"), []

        def handle(reading, delivery):
            heard.append((delivery.station, 1 / reading.power_kw))

        bus.listen(topics.every_up("power"), Reading, handle)
        bad = [
            b"\xff\xfe",
            "[" * 5000,
            '{"power_kw": NaN}',
            '{"power_kw": 1, "version": 2}',
            '{"power_kw": 0}',
            '{"power_kw": 1}' + " " * MAX_PAYLOAD_BYTES,
        ]
        async with running(bus):
            await until(lambda: bus.connected)
            writer.publish("not/a/#/topic", "x")
            for payload in [*bad, '{"power_kw": 4, "added_later": true}']:
                writer.publish(topics.up("a/#", "power"), payload)
            await until(lambda: heard)
    assert heard == [("a/#", 0.25)]
    assert bus.refused == len(bad)
    assert caplog.text.count("dropped a message") == 1


async def test_a_late_subscriber_learns_that_a_message_was_retained():
    async with broker() as settings, client(settings, "one", "t") as bus:
        bus.publish("t", Reading(power_kw=1), retain=True)
        await until(lambda: bus.heard)
        async with client(settings, "two") as late:
            late.subscribe("t", late.heard.append)
            await until(lambda: late.heard)
    assert (bus.heard[0].retained, late.heard[0].retained) == (False, True)


async def test_the_bus_outlives_its_broker():
    port = free_port()
    bus, heard = Bus(MqttSettings(broker=f"127.0.0.1:{port}"), "one"), []
    bus.subscribe("t", heard.append)
    bus.on_connect(lambda: bus.publish("t", "hello"))
    async with running(bus):
        for count in (1, 2):
            async with broker(port):
                await until(lambda count=count: len(heard) == count)
            await until(lambda: not bus.connected)


async def test_the_queue_is_bounded_and_keeps_the_newest():
    async with broker() as settings:
        bus, heard = Bus(settings, "one"), []
        bus.subscribe("t", heard.append)
        bus.publish("t", "oldest")
        for _ in range(MAX_QUEUED):
            bus.publish("#", "refused by the client library")
        for text in ("replaced", "newest"):
            bus.publish("t", text, retain=True)
        async with running(bus):
            await until(lambda: heard)
    assert [delivery.payload for delivery in heard] == [b"newest"]


async def test_logins_keep_strangers_out_and_stations_to_their_own_topics():
    async with broker(logins={"A": "secret"}) as owner, client(owner, "owner", "#") as watcher:
        for username, password in ((None, None), ("A", "wrong"), ("B", "secret")):
            with pytest.raises(aiomqtt.MqttError):
                async with aiomqtt.Client(*owner.broker, username=username, password=password):
                    pass
        async with client(MqttSettings(broker=owner.broker, username="A", password="secret"), "A") as bus:
            for topic in (topics.up("B", "x"), topics.down("A", "x"), topics.up("A", "x")):
                bus.publish(topic, "1")
            await until(lambda: watcher.heard)
    assert [delivery.topic for delivery in watcher.heard] == [topics.up("A", "x")]


async def test_the_broker_survives_a_client_that_speaks_no_mqtt():
    async with broker() as settings:
        _, writer = await asyncio.open_connection(*settings.broker)
        writer.write(b"GET / HTTP/1.1\r\n\r\n")
        async with client(settings, "one", "t") as bus:
            bus.publish("t", "1")
            await until(lambda: bus.heard)
        writer.close()


async def test_a_port_in_use_is_named():
    async with broker() as settings:
        with pytest.raises(InputError, match=f"cannot listen on {settings.broker}"):
            async with broker(settings.broker.port):
                pass


def test_settings_refuse_an_open_broker_and_missing_files(tmp_path):
    with pytest.raises(ValidationError, match="beyond loopback"):
        BrokerSettings(listen="0.0.0.0:1883")
    with pytest.raises(ValidationError, match=r"cannot load .*ca\.pem"):
        MqttSettings(broker="localhost:8883", ca_file=tmp_path / "ca.pem")
