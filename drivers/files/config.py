"""TOML and JSON files, validated against a model, with errors that name the line and the key."""

import difflib
import json
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from drivers.errors import InputError
from drivers.files.text import read_text

Model = TypeVar("Model", bound=BaseModel)
Key = Sequence[int | str]

MAX_TOML_BYTES = 2_000_000
MAX_JSON_BYTES = 32_000_000
MAX_DEPTH = 32
MAX_ERRORS_SHOWN = 8

_CAUSES = {
    "missing": "is required",
    "string_too_short": "is too short",
    "extra_forbidden": "unknown key",
    "float_type": "should be a number, without quotes or a unit",
    "int_type": "should be a whole number, without quotes",
    "string_type": "should be text in quotes",
    "path_type": "should be a path in quotes",
    "bool_type": "should be true or false",
    "bool_parsing": "should be true or false",
    "tuple_type": "should be a list; in TOML, a list of tables is written [[name]]",
    "list_type": "should be a list; in TOML, a list of tables is written [[name]]",
    "model_type": "should be a table of keys",
    "dict_type": "should be a table of keys",
}
_TABLE_LINE = re.compile(r"\s*(\[\[?)([^\[\]=,]+)\]\]?\s*(?:#.*)?$")
_KEY_LINE = re.compile(r"""\s*+([\w.\-"' ]++)=""")
#: tomllib's time grows with the square of a dotted key's length, so such keys are refused before parsing.
_DEEP_KEY = re.compile(r"(?:\.[^.,\n]++){200}")


def read_toml(path: Path, model: type[Model]) -> Model:
    text = read_text(path, MAX_TOML_BYTES)
    if _DEEP_KEY.search(text):
        raise _too_deep(path)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        raise InputError(f"{path}: {_toml_problem(error, text)}") from None
    return _validate(path, data, model, lambda key: _line_of(key, text))


def read_json(path: Path, model: type[Model]) -> Model:
    return _validate(path, parse_json(read_text(path, MAX_JSON_BYTES), str(path)), model)


def parse_json(text: str, name: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made: dict[str, Any] = {}
        for key, value in pairs:
            if key in made:
                raise InputError(f"{name}: the key {key[:64]!r} appears twice in one object")
            made[key] = value
        return made

    try:
        data = json.loads(text, object_pairs_hook=unique)
    except RecursionError:
        raise _too_deep(name) from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}: line {error.lineno}, column {error.colno}: not JSON: {error.msg}"
        ) from None
    except ValueError:
        raise InputError(f"{name}: a number has too many digits") from None
    _check_depth(data, name)
    return data


def describe(error: ValidationError) -> str:
    """Each problem's key and cause on one line, without the values."""
    return "; ".join(_problems(error, lambda one: _sentence(_key_text(one["loc"], None), _cause(one))))


def _too_deep(name: object) -> InputError:
    return InputError(f"{name}: nested deeper than the limit of {MAX_DEPTH} levels")


def _check_depth(data: object, name: object) -> None:
    level = [data]
    for _ in range(MAX_DEPTH + 1):
        nests = [
            one.values() if isinstance(one, dict) else one for one in level if isinstance(one, dict | list)
        ]
        level = [inner for nest in nests for inner in nest]
    if level:
        raise _too_deep(name)


def _validate(
    path: Path, data: Any, model: type[Model], line_of: Callable[[Key], int | None] = lambda key: None
) -> Model:
    def explain(problem: ErrorDetails) -> str:
        key, cause = problem["loc"], _cause(problem)
        if problem["type"] == "extra_forbidden":
            cause += _suggestion(model, key)
        line = line_of(key)
        return _sentence(str(path), f"line {line}" if line else "", _key_text(key, data), cause)

    _check_depth(data, path)
    try:
        return model.model_validate(data, context={"directory": path.parent})
    except ValidationError as error:
        raise InputError("\n".join(_problems(error, explain))) from None


def _problems(error: ValidationError, explain: Callable[[ErrorDetails], str]) -> list[str]:
    # A misspelt key is the cause of the "missing" one, so it goes first.
    found = sorted(error.errors(include_url=False), key=lambda one: one["type"] != "extra_forbidden")
    # Pydantic counts only valid entries, so it calls a list with one bad entry too short.
    parents = {one["loc"][:depth] for one in found for depth in range(len(one["loc"]))}
    found = [one for one in found if one["type"] != "too_short" or one["loc"] not in parents]
    lines = [explain(one) for one in found[:MAX_ERRORS_SHOWN]]
    return lines + [f"and {len(found) - len(lines)} more"] * (len(found) > len(lines))


def _sentence(*parts: str) -> str:
    return ": ".join(part for part in parts if part)


def _cause(problem: ErrorDetails) -> str:
    if problem["type"] == "union_tag_invalid":
        return f"{problem['ctx']['discriminator']} should be one of {problem['ctx']['expected_tags']}"
    return _CAUSES.get(problem["type"]) or re.sub(r"^(Value error,|Input) ", "", problem["msg"])[:300]


def _key_text(key: Key, data: Any) -> str:
    """Such as `chargers[2].max_current_a (id 'CP3')`."""
    text = entry = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part}]"
            data = data[part] if isinstance(data, list) and part < len(data) else None
            if isinstance(data, dict) and isinstance(data.get("id"), str):
                entry = f" (id {data['id'][:64]!r})"
        elif data is None or isinstance(data, dict):  # below a plain value come a union's members, not keys
            text += "." + (part[:64] if part.isprintable() else repr(part[:64]))
            data = data.get(part) if data else None
    return text.removeprefix(".") + entry


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)


def _fields(*annotations: Any) -> dict[str, Any]:
    models = [model for annotation in annotations for model in _models_in(annotation)]
    return {info.alias or name: info.annotation for one in models for name, info in one.model_fields.items()}


def _suggestion(model: type[BaseModel], key: Key) -> str:
    sections = known = _fields(model)
    for part in key[:-1]:
        if part in known:
            # A plain table holds defaults, and takes the keys of another.
            known = _fields(known[str(part)]) or _fields(*sections.values())
    unknown = str(key[-1])[:64].lower()
    names = sorted(known.keys() - {key[-1]})
    near = sorted(
        (name for name in names if name == f"{unknown}s" or name.startswith(f"{unknown}_")), key=len
    )
    if near := near or difflib.get_close_matches(unknown, names, n=1, cutoff=0.7):
        return f"; did you mean {near[0]}?"
    homes = [name for name, kind in sections.items() if unknown in _fields(kind) and name != key[0]]
    return f"; it belongs under {homes[0]}" if len(homes) == 1 else ""


def _line_of(key: Key, text: str) -> int | None:
    """The line that sets `key`, or else the nearest table or key that holds it."""

    def parts(dotted: str) -> list[str]:
        return [part.strip(" \t\"'") for part in dotted.split(".")]

    lines: dict[tuple[int | str, ...], int] = {}
    entries: dict[tuple[int | str, ...], int] = {}
    table: tuple[int | str, ...] = ()
    for number, line in enumerate(text.split("\n"), 1):
        if heading := _TABLE_LINE.match(line):
            table = ()
            for part in parts(heading[2]):
                table = (*table, entries[table], part) if table in entries else (*table, part)
            lines.setdefault(table, number)
            if heading[1] == "[[":
                entries[table] = entries.get(table, -1) + 1
                table = (*table, entries[table])
                lines[table] = number
        elif pair := _KEY_LINE.match(line):
            lines.setdefault((*table, *parts(pair[1])), number)
    holders = (tuple(key[:depth]) for depth in range(len(key), 0, -1))
    return next((lines[holder] for holder in holders if holder in lines), None)


def _toml_problem(error: ValueError, text: str) -> str:
    """The parser's complaint with the line's key, but never its value, which may be a secret."""
    found = re.fullmatch(r"(?s)(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error))
    if not found:
        return "not TOML: a number has too many digits"
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[2] or len(lines)), len(lines))
    line = lines[number - 1]
    pair = re.match(r"\s*+([a-z_.]++)\s*=", line)
    hints = (
        (r"[“”‘’„]", 'write straight quotes ("), not curly ones'),
        (r"[\xa0\u200b\u202f\ufeff]", "the line holds an invisible character, such as a no-break space"),
        (r'"[^"]*\\', "write a path with / or in single quotes"),
        (r"=\s*-?\d+,\d", "write decimals with a point"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"=\s*-?[\d.]+\s*[A-Za-z%]+\s*(#|$)", "write the number without a unit"),
        (r"=\s*(?!true|false)[A-Za-z]", "text needs quotes"),
    )
    cause = "the key is set twice" if found[1] == "Cannot overwrite a value" else found[1][:200]
    hint = next((f"; {advice}" for pattern, advice in hints if re.search(pattern, line[:500])), "")
    return _sentence(f"line {number}", pair[1][:64] if pair else "", f"not TOML: {cause}{hint}")
