"""The topic tree. A station writes only under its `up`, and reads only under its `down`.

The broker's access rules tie a login to its subtree, so the topic says who spoke. A payload never does.
"""

from urllib.parse import quote, unquote

ROOT = "stationd/v1"


def level(text: str) -> str:
    """Any text as one topic level: reversible, and free of separators, wildcards and control codes."""
    return quote(text, safe="", errors="replace") or "%"


def up(station: str, name: str) -> str:
    return f"{ROOT}/stations/{level(station)}/up/{name}"


def down(station: str, name: str) -> str:
    return f"{ROOT}/stations/{level(station)}/down/{name}"


def every_up(name: str) -> str:
    """The filter for `up(station, name)` of all stations."""
    return f"{ROOT}/stations/+/up/{name}"


def station_of(topic: str) -> str | None:
    """Whose subtree a topic is in. Only the spelling that `level` gives counts, so nobody has an alias."""
    prefix = f"{ROOT}/stations/"
    spelled = topic.removeprefix(prefix).partition("/")[0]
    station = unquote(spelled)
    return station if topic.startswith(prefix) and level(station) == spelled else None
