"""OCPP-J frames, to and from text."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

MAX_FRAME_BYTES = 256 * 1024
MAX_DEPTH = 32
MAX_ID_LENGTH = 128
CALL, RESULT, ERROR, RESULT_ERROR, SEND = 2, 3, 4, 5, 6
Payload = dict[str, Any]

_decode = json.JSONDecoder(strict=False).decode
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
_HEAD = re.compile(rf'\s*\[\s*([2-6])\s*,\s*"([^"\\]{{1,{MAX_ID_LENGTH}}})"')
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"')
_SQUARE = bytes.maketrans(b"{}", b"[]")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


@dataclass(frozen=True, slots=True)
class Call:
    id: str
    action: str
    payload: Payload = field(repr=False)
    #: False for OCPP 2.1's SEND.
    wants_reply: bool = True


@dataclass(frozen=True, slots=True)
class Result:
    id: str
    payload: Payload = field(repr=False)


@dataclass(frozen=True, slots=True)
class Error:
    id: str
    code: str
    description: str = field(default="", repr=False)
    #: OCPP 2.1's CALLRESULTERROR: the peer could not use a result of ours.
    about_result: bool = False


@dataclass(frozen=True, slots=True)
class Broken:
    """An unusable frame, with its type and id where those could be read."""

    cause: str
    type: int | None = None
    id: str | None = None


class CallError(Exception):
    """Raised by a handler to answer with a CALLERROR."""

    def __init__(self, code: str, description: str) -> None:
        super().__init__(description)
        self.code = code


def parse(data: bytes) -> Call | Result | Error | Broken:
    """Never raises."""
    text = data.decode("utf-8-sig", "replace").rstrip("\0")
    try:
        frame = _decode(text)
    except (ValueError, RecursionError):
        head = _HEAD.match(text)
        return Broken("not valid JSON", int(head[1]), head[2]) if head else Broken("not valid JSON")
    match frame:
        case [int() | str() as kind, int() | str() as raw_id, *rest] if len(str(raw_id)) <= MAX_ID_LENGTH:
            if str(kind) not in ("2", "3", "4", "5", "6"):
                return Broken("unknown message type")
            if _too_deep(data):
                return Broken(f"nested deeper than {MAX_DEPTH}", int(kind), str(raw_id))
            return _typed(int(kind), str(raw_id), rest)
    return Broken("not an OCPP frame")


def _typed(kind: int, message_id: str, rest: list[Any]) -> Call | Result | Error | Broken:
    first, second, *_ = *rest, None, None
    if kind in (ERROR, RESULT_ERROR):
        return Error(message_id, str(first)[:64], str(second or "")[:255], kind == RESULT_ERROR)
    payload = first if kind == RESULT else second
    if payload is None or payload == []:
        payload = {}
    if not isinstance(payload, dict):
        return Broken("the payload is not an object", kind, message_id)
    if kind == RESULT:
        return Result(message_id, payload)
    if not isinstance(first, str):
        return Broken("no action", kind, message_id)
    return Call(message_id, first[:64], payload, kind == CALL)


def _too_deep(valid_json: bytes) -> bool:
    if valid_json.count(b"{") + valid_json.count(b"[") <= MAX_DEPTH:
        return False
    brackets = _STRING.sub(b"", valid_json).translate(_SQUARE, _NOT_BRACKETS)
    for _ in range(MAX_DEPTH):
        brackets = brackets.replace(b"[]", b"")  # each pass takes off the innermost level
    return bool(brackets)


def encode(frame: Call | Result | Error) -> str:
    match frame:
        case Result():
            return _encode([RESULT, frame.id, frame.payload])
        case Call():
            return _encode([CALL if frame.wants_reply else SEND, frame.id, frame.action, frame.payload])
        case Error():
            kind = RESULT_ERROR if frame.about_result else ERROR
            return _encode([kind, frame.id, frame.code, frame.description, {}])


def is_json(payload: Payload) -> bool:
    """False if it holds NaN or an infinity, which `parse` lets in and `encode` does not let out."""
    try:
        _encode(payload)
    except ValueError:
        return False
    return True
