"""The names in files and MQTT messages, read from the pydantic models that validate them."""

import importlib
import re
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

import stationd
from drivers.files.feeder_format import Network
from drivers.modbus.profiles import Profile, shipped
from drivers.mqtt import admission, bookings, coordination, tasks, topics
from tests.surface.names import schema_lines, under

ROOT = Path(stationd.__file__).parents[1]
#: The direction, the last level of the topic, and the model of each message. List a new message here.
MESSAGES = [
    (topics.up, coordination.Status.TOPIC, coordination.Status),
    (topics.up, coordination.Envelope.TOPIC, coordination.Envelope),
    (topics.up, coordination.Metered.TOPIC, coordination.Metered),
    (topics.up, coordination.Bid.TOPIC, coordination.Bid),
    (topics.down, coordination.RollCall.TOPIC, coordination.RollCall),
    (topics.down, coordination.Offer.TOPIC, coordination.Offer),
    (topics.down, coordination.Schedule.TOPIC, coordination.Schedule),
    (topics.down, coordination.Award.TOPIC, coordination.Award),
    (topics.up, bookings.TOPIC, bookings.Bays),
    (topics.down, bookings.TOPIC, bookings.Holds),
    (topics.up, admission.TOPIC, admission.Sums),
    (topics.down, admission.TOPIC, admission.Call),
    (topics.up, tasks.TOPIC, tasks.Report),
    (topics.down, tasks.TOPIC, tasks.Order),
    (topics.down, tasks.TOPIC, tasks.Cancellation),
    (topics.up, tasks.INVITATION_TOPIC, tasks.Invitation),
]
_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_WORDS = ("all", "weekdays", "weekends", *_WEEK, *(day[:3] for day in _WEEK))


def _model(name):
    """The class of that name, in whichever module it lives today."""
    for package in ("stationd", "controller", "coordinator"):
        for path in sorted((ROOT / package).rglob("*.py")):
            if re.search(rf"(?m)^class {name}\(", path.read_text(encoding="utf-8")):
                module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
                return getattr(importlib.import_module(module), name)
    raise LookupError(f"there is no class {name}; if it was renamed, rename it in {__file__} too")


def _keys(model):
    return set(schema_lines(model.model_json_schema(), is_input=True))


def site_file():
    model = _model("SiteFile")
    lines = _keys(model)
    # A validator reads these words, so the schema does not list them.
    for word in _DAY_WORDS:
        tariff = {"price_per_kwh": 0.3, "periods": [{"days": word, "price_per_kwh": 0.2}]}
        with suppress(ValidationError):
            model.model_validate({"site": {"id": "site", "max_current_a": 63}, "tariff": tariff})
            lines.add(f"tariff.periods[].days = {word}")
    return lines


def feeder_file():
    return _keys(_model("FeederFile"))


def network_file():
    return _keys(Network)


def device_profile():
    return _keys(Profile)


def shipped_profiles():
    return set(shipped())


def mqtt_messages():
    return {line for way, name, model in MESSAGES for line in under(way("SITE", name), _keys(model))}
