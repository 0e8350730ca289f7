"""The station's measurements as MQTT state, announced to Home Assistant by its device discovery."""

import asyncio
import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from controller.site.file import Site
from controller.web.views import Status
from drivers.mqtt import topics
from drivers.mqtt.bus import Bus, Delivery
from drivers.web.measures import Measure, measures_of
from drivers.web.shared import SharedView, politely

_DEVICE_CLASSES = {"kW": "power", "kWh": "energy", "A": "current", "s": "duration", "%": "battery"}
#: Sensors turn unavailable after this many missed states, which needs no last will.
_MISSED = 3
#: A pause after this many devices keeps a large site from overrunning the bus's queue.
_BURST, _PAUSE_S = 100, 0.2


class _Device(NamedTuple):
    key: str  # unique in the station
    name: str
    topic: str
    views: tuple[BaseModel, ...]


def is_enabled(site: Site) -> bool:
    enabled = site.homeassistant.enabled
    return site.coordination is None if enabled is None else enabled


def slug(text: str) -> str:
    """Discovery topics take few characters. Texts that had to be changed stay distinct by a digest."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", text)
    return text if plain == text else f"{plain}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


class HomeAssistant:
    def __init__(self, site: Site, bus: Bus, status: SharedView[Status]) -> None:
        self._site, self._settings, self._bus, self._status = site, site.homeassistant, bus, status
        self._node = slug(site.site.id)
        self._announced: set[str] = set()
        self._wake = asyncio.Event()
        bus.on_connect(self._start_over)
        bus.subscribe(f"{self._settings.discovery_prefix}/status", self._on_status)

    async def run(self) -> None:
        while True:
            self._wake.clear()
            if self._bus.connected:
                await self._publish(await self._status.get())
            try:
                async with asyncio.timeout(self._settings.interval_s):
                    await self._wake.wait()
            except TimeoutError:
                continue
            await asyncio.sleep(1)

    def _start_over(self) -> None:
        self._announced.clear()
        self._wake.set()

    def _on_status(self, delivery: Delivery) -> None:
        if delivery.payload == b"online":
            self._start_over()

    async def _publish(self, status: Status) -> None:
        async for count, device in politely(enumerate(self._devices(status), 1)):
            if device.key not in self._announced:
                self._announced.add(device.key)
                topic = f"{self._settings.discovery_prefix}/device/{self._node}/{device.key}/config"
                self._bus.publish(topic, json.dumps(self._config(device, status)), retain=True)
            state = {
                one.name: getattr(view, one.name) for view in device.views for one in measures_of(type(view))
            }
            self._bus.publish(device.topic, json.dumps(state))
            if count % _BURST == 0:
                await asyncio.sleep(_PAUSE_S)

    def _devices(self, status: Status) -> Iterator[_Device]:
        site, mark = status.site, " (simulated)"
        yield _Device(
            "site", site + mark * status.simulated, topics.up(site, "state"), (status.flows, status.health)
        )
        for one in status.connectors:
            yield _Device(
                f"{slug(one.charger)}_{one.connector}",
                f"{site} {one.charger} {one.connector}{mark * one.simulated}",
                topics.up(site, f"state/{topics.level(one.charger)}/{one.connector}"),
                (one,),
            )

    def _config(self, device: _Device, status: Status) -> dict[str, Any]:
        station = f"stationd/{self._node}"
        identity = f"{station}/{device.key}"
        return {
            "device": {"identifiers": [identity], "name": device.name}
            | ({} if device.key == "site" else {"via_device": f"{station}/site"}),
            "origin": {"name": "stationd"},
            "state_topic": device.topic,
            "components": {
                one.name: self._sensor(one, status.currency) | {"unique_id": f"{identity}/{one.name}"}
                for view in device.views
                for one in measures_of(type(view))
                if self._is_fitted(one.name)
            },
        }

    def _is_fitted(self, name: str) -> bool:
        """A site without PV or a battery gets no sensors for them."""
        part = name.partition("_")[0]
        return part not in ("pv", "battery") or getattr(self._site, part) is not None

    def _sensor(self, measure: Measure, currency: str | None) -> dict[str, Any]:
        value = f"value_json['{measure.name}']"
        expiry_s = round(_MISSED * self._settings.interval_s) + 5
        sensor: dict[str, Any] = {"platform": "sensor", "name": measure.title, "expire_after": expiry_s}
        if measure.kind is bool:
            sensor["platform"], value = "binary_sensor", f"'ON' if {value} else 'OFF'"
        elif measure.unit:
            sensor["unit_of_measurement"], sensor["device_class"] = (
                measure.unit,
                _DEVICE_CLASSES[measure.unit],
            )
            sensor["state_class"] = "total_increasing" if measure.unit == "kWh" else "measurement"
            if measure.unit == "%":
                value = f"none if {value} is none else (100 * {value}) | round(1)"
        elif measure.name.endswith("_per_kwh"):
            sensor |= {"unit_of_measurement": f"{currency or ''}/kWh", "state_class": "measurement"}
        return sensor | {"value_template": f"{{{{ {value} }}}}"}
