"""Feeder files, recognised by their content: MATPOWER, pandapower JSON, or our own format as JSON or TOML."""

import re
from pathlib import Path

from pydantic import BaseModel, ValidationError

from drivers.errors import InputError
from drivers.files.config import MAX_JSON_BYTES, describe, parse_json, read_json, read_toml
from drivers.files.feeder_format import Network
from drivers.files.feeder_pandapower import parse_pandapower
from drivers.files.matpower import parse_matpower
from drivers.files.text import check_size, read_text

MAX_MATPOWER_BYTES = 2_000_000


class _StudyCase(BaseModel):
    feeder: Network


def read_feeder(path: Path) -> tuple[Network, int]:
    """The network, and how many lines were left out because they are open or out of service."""
    text = read_text(path, MAX_JSON_BYTES)
    try:
        if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
            data = parse_json(text, str(path))
            if not isinstance(data, dict) or ("feeder" not in data and "_object" not in data):
                return read_json(path, Network), 0
            if "feeder" in data:
                return read_json(path, _StudyCase).feeder, 0
            network, skipped = parse_pandapower(data["_object"], str(path))
        elif path.suffix.lower() == ".m" or re.search(r"(?m)^[ \t]*mpc\.", text):
            check_size(len(text), str(path), MAX_MATPOWER_BYTES)
            network, skipped = parse_matpower(text)
        elif path.suffix.lower() == ".toml":
            return read_toml(path, Network), 0
        else:
            raise ValueError("not a feeder: expected a MATPOWER case, pandapower JSON, or our JSON or TOML")
        return Network.model_validate(network), skipped
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error)}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
