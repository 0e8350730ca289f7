"""Malformed input, against the parser and against the handlers behind it."""

import asyncio
import copy
import json
import math
from dataclasses import astuple
from unittest.mock import Mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.charger import Measured
from drivers.ocpp import frames
from drivers.ocpp.frames import Broken, Call, CallError, Error, Result
from drivers.ocpp.inbound2 import Inbound2
from drivers.ocpp.inbound16 import Inbound16
from drivers.ocpp.settings import ChargerLink, OcppSettings
from drivers.ocpp.state import ChargerState
from tests.drivers.ocpp.rig import T0, VERSIONS, Host, ManualClock, stamp, validator

ODD = [
    None,
    True,
    -1,
    0,
    10**400,
    1.5,
    math.nan,
    math.inf,
    "",
    "\ud800\0",
    "9" * 5000,
    "9999-12-31T23:59:59-23:00",
]
JSON = st.recursive(
    st.sampled_from(ODD) | st.text(max_size=5) | st.integers(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)
SAMPLE = {
    "value": 7,
    "measurand": "Current.Import",
    "phase": "L1",
    "unitOfMeasure": {"unit": "A", "multiplier": 0},
}
#: Has the fields of every message in every version.
PAYLOAD = {
    **dict.fromkeys(["connectorId", "evseId", "transactionId", "meterStart", "meterStop", "seqNo"], 1),
    **dict.fromkeys(["idTag", "chargePointModel", "errorCode", "reason", "reservationId", "offline"], "x"),
    **dict.fromkeys(["status", "connectorStatus"], "Available"),
    "timestamp": stamp(T0),
    "eventType": "Started",
    "evse": {"id": 1},
    "idToken": {"idToken": "x"},
    "chargingStation": {"model": "x"},
    "transactionInfo": {"transactionId": "t", "chargingState": "Charging", "stoppedReason": "Local"},
    "meterValue": [
        {"timestamp": stamp(T0), "sampledValue": [SAMPLE, {"value": "1", "unit": "Wh", "context": "x"}]}
    ],
    "chargingNeeds": {"departureTime": stamp(T0), "v2xChargingParameters": {"maxChargePower": 1}},
    "eventData": [
        {"component": {"name": "Connector", "evse": {"id": 1}}, "variable": {"name": "AvailabilityState"}}
    ],
}


def paths(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    return [found for key, child in children for found in [(*path, key), *paths(child, (*path, key))]]


def mutated(payload, path, value):
    parent = payload = copy.deepcopy(payload)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return payload


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b'\xef\xbb\xbf[2,"a","Heartbeat",{}]\0', Call("a", "Heartbeat", {})),
        (b'["2",7,"Heartbeat"]', Call("7", "Heartbeat", {})),
        (b'[6,"a","Notify",null]', Call("a", "Notify", {}, wants_reply=False)),
        (b'[3,"a",{"model":"\xe4"}]', Result("a", {"model": "\ufffd"})),
        (b'[4,"a","Odd"]', Error("a", "Odd")),
        (b'[3,"a",{"configurationKey":[]', Broken("not valid JSON", 3, "a")),
        (b'[2,"a","X",' + b"[" * 100_000, Broken("not valid JSON", 2, "a")),
        (b'[2,"a","X",7]', Broken("the payload is not an object", 2, "a")),
        (b'[3,"a",{"k":"' + b"[" * 99 + b'"}]', Result("a", {"k": "[" * 99})),
    ],
    ids=lambda value: "",
)
def test_parse(data, expected):
    assert frames.parse(data) == expected


@pytest.mark.parametrize(("depth", "kind"), [(frames.MAX_DEPTH, Result), (frames.MAX_DEPTH + 1, Broken)])
def test_the_cap_on_nesting(depth, kind):
    assert isinstance(
        frames.parse(b'[3,"a",{"k":' + b"[" * (depth - 2) + b"]" * (depth - 2) + b',"l":[]}]'), kind
    )


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([2, 3, 4, 5, 6, "id"]) | JSON, max_size=5),
    st.integers(0, 40),
    st.binary(max_size=3),
)
def test_no_bytes_make_the_parser_raise(frame, cut, noise):
    text = json.dumps(frame).encode()
    for data in (text, text[:cut], text[:cut] + noise + text[cut:]):
        parsed = frames.parse(data)
        if parsed.id is not None:
            assert json.loads(frames.encode(Error(parsed.id, "GenericError")).encode())[1] == parsed.id


async def survives(version, payloads):
    host = Host()
    charger = ChargerState(ChargerLink(id="CP", connectors=2), OcppSettings(), host, ManualClock())
    inbound = (Inbound16 if version == "1.6" else Inbound2)(charger, version, Mock())
    for payload in payloads:
        for action in inbound.handlers:
            try:
                reply = await inbound.answer(Call("a", action, payload))
            except CallError:
                continue
            validator(version, action, False).validate(reply)
    for record in [*host.events, *host.starts, *host.stops]:
        for value in astuple(record):
            assert not isinstance(value, float) or math.isfinite(value)
            assert not isinstance(value, str) or (value.isprintable() and len(value) <= 255)
    assert all(math.isfinite(sum(event.currents_a or ())) for event in host.all(Measured))


@pytest.mark.parametrize("version", VERSIONS)
@given(
    st.lists(
        st.tuples(st.sampled_from(["Started", "Updated", "Ended"]), st.sampled_from(paths(PAYLOAD)), JSON),
        max_size=4,
    )
)
def test_any_value_in_any_field_gets_a_valid_reply_and_clean_events(version, changes):
    payloads = [mutated(PAYLOAD | {"eventType": kind}, path, value) for kind, path, value in changes]
    asyncio.run(survives(version, payloads))
