"""Over a real broker. Templates are rendered by Jinja, as Home Assistant renders them."""

import json
import re

import jinja2
import pytest

from controller.web.homeassistant import is_enabled, slug
from drivers.mqtt import topics
from tests.controller.web.rig import TARIFF, site_file, station
from tests.drivers.mqtt.support import broker, client
from tests.support import until

#: What Home Assistant takes for a discovery topic.
DISCOVERY = re.compile(r"homeassistant/device/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config")
SITE, CHARGER = "yard #1", "<b>+/#"


def latest(bus, suffix=""):
    return {one.topic: json.loads(one.payload) for one in bus.heard if one.topic.endswith(suffix)}


async def test_every_discovered_sensor_finds_its_value(tmp_path):
    sections = {
        "site": {"id": SITE},
        "chargers": [{"id": CHARGER}],
        "tariff": TARIFF,
        "meter": {"worst_case_load_kw": 10},
        "battery": {"capacity_kwh": 50, "power_kw": 10},
        "homeassistant": {"interval_s": 1},
    }
    async with (
        broker() as mqtt,
        client(mqtt, "home", "homeassistant/device/#", "stationd/#") as home,
        station(tmp_path, mqtt=mqtt, **sections) as rig,
    ):
        await rig.plug_in(CHARGER, tag="SECRETTAG")
        site_topic = topics.up(SITE, "state")
        await until(
            lambda: (state := latest(home).get(site_topic)) and state["sessions"] and state["battery_soc"]
        )
        await until(lambda: len(latest(home, "/1")) == 1)
        configs, states, shown = latest(home, "/config"), latest(home), {}
        assert len(configs) == 2
        for topic, config in configs.items():
            assert DISCOVERY.fullmatch(topic)
            assert config["state_topic"].startswith(site_topic)
            assert not set("+#") & set(config["state_topic"])
            assert config["origin"]["name"] and config["device"]["name"].endswith("(simulated)")
            for name, sensor in config["components"].items():
                template = jinja2.Template(sensor["value_template"], undefined=jinja2.StrictUndefined)
                shown[name] = template.render(value_json=states[config["state_topic"]])
                assert sensor["unique_id"] and sensor["platform"] in ("sensor", "binary_sensor")
        assert (shown["simulated"], shown["price_per_kwh"]) == ("ON", "0.4")
        assert float(shown["battery_soc"]) == pytest.approx(50, abs=2)
        assert "pv_kw" not in shown
        assert not [one for one in home.heard if b"secrettag" in one.payload.lower()]

        home.heard.clear()
        home.publish("homeassistant/status", "online")
        await until(lambda: latest(home, "/config") == configs)


def test_names_that_differ_only_in_odd_characters_stay_apart():
    assert len({slug(name) for name in ("a b", "a#b", "a_b", "a/b")}) == 4
    assert slug("depot-2") == "depot-2"


def test_a_coordinators_broker_gets_no_sessions_unless_asked(tmp_path):
    shared = {"mqtt": {"broker": "127.0.0.1:1883"}, "coordination": {"default_import_kw": 10}}
    assert not is_enabled(site_file(tmp_path, **shared))
    assert is_enabled(site_file(tmp_path, **shared, homeassistant={"enabled": True}))
