"""The routes, metrics and Home Assistant messages of a real station and coordinator on loopback."""

import csv
import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import httpx
from paho.mqtt import client as mqtt
from prometheus_client.parser import text_string_to_metric_families

from tests.surface.models import ROOT
from tests.surface.names import input_line, schema_lines, under, value_lines

_TOKEN = "the-operators-token"
_PATIENCE_S = 60
#: The two files turn on everything that adds a route, a metric or a sensor. Turn a new feature on here.
_FEEDER = """
feeder = {{ network = "ieee33", load_scale = 0.3, data_dir = "feeder" }}
runs = {{ horizon_hours = 2, settle_s = 0, day_ahead_at = "23:59:59" }}
broker = {{ listen = "127.0.0.1:{broker}" }}
http = {{ listen = "127.0.0.1:{coordinator}", token = "{token}" }}
stations = [{{ id = "SITE", bus = 2, import_limit_kw = 60, default_import_kw = 40 }}]

[routing]
price_per_kwh = 0.4
peers = [{{ id = "peer", url = "http://127.0.0.1:{nobody}", token = "the-token-of-the-peer" }}]
"""
_SITE = """
site = {{ id = "SITE", max_current_a = 100, data_dir = "site" }}
ocpp = {{ listen = "127.0.0.1:{ocpp}", free_vend = true }}
http = {{ listen = "127.0.0.1:{station}", token = "{token}" }}
mqtt = {{ broker = "127.0.0.1:{broker}" }}
homeassistant = {{ enabled = true, interval_s = 1 }}
coordination = {{ default_import_kw = 40 }}
backoffice = {{ url = "ws://127.0.0.1:{nobody}", offline = "all", wait_s = 0.1 }}
reservations = {{ publish = true, latitude = 52.5, longitude = 13.4 }}
tariff = {{ currency = "EUR", price_per_kwh = 0.3 }}
meter = {{ address = "127.0.0.1:{meter}", simulated = true, worst_case_load_kw = 5 }}
pv = {{ address = "127.0.0.1:{pv}", simulated = true, rated_kw = 10 }}
battery = {{ address = "127.0.0.1:{battery}", simulated = true, capacity_kwh = 20, power_kw = 5 }}
chargers = [{{ id = "CHARGER", simulated = true }}]
simulation = {{ occupied_share = 1, arrivals_per_day = 0 }}
"""
#: An unknown value has no sample. These are the last to become known.
_LATE_METRICS = {
    "stationd_import_kwh",
    "stationd_load_kw",
    "stationd_pv_kw",
    "stationd_battery_soc",
    "stationd_connector_cause",
    "stationd_connector_limit_a",
    "stationd_connector_power_kw",
    "stationd_feeder_rounds",
    "stationd_feeder_station_import_kw",
}
#: The OpenAPI document does not describe the answers of these routes, so they are called.
_UNDESCRIBED = {
    "station": ("/healthz",),
    "coordinator": ("/healthz", "/api/routing/stations", "/api/routing/ledger"),
}
#: If one of these values changes, Home Assistant loses a sensor or its history.
_DISCOVERY_VALUES = {"identifiers", "state_topic", "unique_id", "platform", "unit_of_measurement"}


def http_routes():
    return _observe()["routes"]


def metrics():
    return _observe()["metrics"]


def home_assistant():
    return _observe()["home_assistant"]


@contextmanager
def refusing_port():
    """A port that is ours, and that refuses every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@cache
def _observe():
    """Runs the daemons once for all three kinds."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        values = {"token": _TOKEN, "nobody": stack.enter_context(refusing_port())}
        with ExitStack() as held:  # held together, so that no two are the same
            for name in ("broker", "coordinator", "station", "ocpp", "meter", "pv", "battery"):
                values[name] = held.enter_context(refusing_port())
        feeder, site = folder / "feeder.toml", folder / "site.toml"
        feeder.write_text(_FEEDER.format(**values))
        site.write_text(_SITE.format(**values))
        coordinator = stack.enter_context(_daemon("coordinator", feeder, values["coordinator"]))
        heard = stack.enter_context(_listener(values["broker"]))
        station = stack.enter_context(_daemon("run", site, values["station"]))
        metric_lines = set()

        def all_is_known():
            metric_lines.update(_metric_lines(station), _metric_lines(coordinator))
            has_bays = coordinator.get("/api/routing/stations").text != "[]"
            return metric_lines >= _LATE_METRICS and has_bays and len(heard) >= 4

        # Whatever is still missing after the wait, the test names as gone.
        _wait_for(all_is_known)
        all_is_known()
        return {
            "routes": _route_lines("station", station) | _route_lines("coordinator", coordinator),
            "metrics": metric_lines,
            "home_assistant": {
                line
                for topic, payload in heard.copy().items()
                for line in under(topic, value_lines(json.loads(payload), with_values=_DISCOVERY_VALUES))
            },
        }


def _wait_for(condition):
    deadline = time.monotonic() + _PATIENCE_S
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.3)


@contextmanager
def _daemon(command, path, port):
    """Yields a client of its HTTP server."""
    log, headers = path.with_suffix(".log"), {"Authorization": f"Bearer {_TOKEN}"}
    with (
        log.open("w") as errors,
        subprocess.Popen([sys.executable, "-m", "stationd", command, path], cwd=ROOT, stderr=errors) as child,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, trust_env=False) as client,
    ):
        client.timeout = _PATIENCE_S

        def answers():
            with suppress(httpx.TransportError):
                return client.get("/healthz")

        try:
            _wait_for(lambda: child.poll() is not None or answers())
            assert answers(), f"`stationd {command}` did not start:\n{log.read_text()}"
            yield client
        finally:
            child.terminate()
            with suppress(subprocess.TimeoutExpired):
                child.wait(20)
            child.kill()


@contextmanager
def _listener(port):
    """Yields the latest payload of each topic that Home Assistant reads."""
    heard, client = {}, mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "surface")
    filters = ("homeassistant/#", "stationd/v1/stations/+/up/state/#", "stationd/v1/stations/+/up/state")
    client.on_connect = lambda *_: client.subscribe([(one, 0) for one in filters])
    client.on_message = lambda _client, _data, message: heard.update({message.topic: message.payload})
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    try:
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


def _metric_lines(client):
    """The `process_` metrics are the Prometheus library's, and differ between systems."""
    answer = client.get("/metrics")
    for family in text_string_to_metric_families(answer.text if answer.is_success else ""):
        for sample in family.samples:
            if not sample.name.startswith("process_"):
                yield from under(sample.name, (f"label {label}" for label in sample.labels))


def _route_lines(daemon, client):
    document, lines = client.get("/api/openapi.json").raise_for_status().json(), set()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            lines |= under(f"{daemon} {method.upper()} {path}", _operation_lines(operation, document))
    for path in _UNDESCRIBED[daemon]:
        if (answer := client.get(path)).is_success:
            lines |= under(f"{daemon} GET {path} response 200", value_lines(answer.json()))
    if (answer := client.get("/api/sessions.csv")).is_success:
        columns = next(csv.reader(answer.content.decode("utf-8-sig").splitlines()))
        lines |= {f"{daemon} GET /api/sessions.csv column {column}" for column in columns}
    # Pages are not in the document either. Drivers hold links to them, on printed codes too.
    pages = (page for package in ("controller", "coordinator") for page in (ROOT / package).rglob("*.html"))
    paths = {"/" if page.stem == "index" else f"/{page.stem}" for page in pages}
    return lines | {f"{daemon} GET {path}" for path in paths if client.get(path).is_success}


def _operation_lines(operation, document):
    for parameter in operation.get("parameters", ()):
        name = f"{parameter['in']} {parameter['name']}"
        yield input_line(name, parameter.get("required"))
        yield from schema_lines(parameter["schema"], document, is_input=True, path=name)
    if body := operation.get("requestBody"):
        yield input_line("request", body.get("required"))
        yield from (f"request {line}" for line in _content_lines(body, document, is_input=True))
    for status, response in operation["responses"].items():
        if status.startswith("2"):
            yield from under(f"response {status}", _content_lines(response, document, is_input=False))


def _content_lines(body, document, is_input):
    for content in body.get("content", {}).values():
        yield from schema_lines(content.get("schema", {}), document, is_input=is_input)
