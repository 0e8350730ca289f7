"""The manual and the examples say what the product does."""

import json
import re
import shlex
import shutil
import subprocess
import tomllib
import typing
from urllib.parse import unquote

import pytest
import typer.main
from pydantic import BaseModel, ValidationError

from coordinator.settings.file import FeederFile
from drivers.files.config import read_toml
from drivers.files.feeder_format import Network
from drivers.files.options import TableOptions
from drivers.modbus.profiles import Profile
from stationd.cli import build_app
from stationd.station.sitefile import SiteFile
from tests.deploy.daemons import charges_when_simulated
from tests.deploy.manual import FENCE, PAGES, ROOT, blocks
from tests.support import stationd

EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))
FEEDERS = [path for path in EXAMPLES if path.name.startswith("feeder")]
SITES = [path for path in EXAMPLES if path not in FEEDERS]
CODE = "\n".join(
    found[0] for page in PAGES[1:] for found in re.finditer(rf"{FENCE.pattern}|`[^`\n]+`", page.read_text())
)
#: Each kind of TOML file, with the rest of a file for a fragment to stand in.
KINDS = {
    SiteFile: {
        "site": {"id": "site", "max_current_a": 250},
        "mqtt": {"broker": "127.0.0.1:1883"},
        "chargers": [{"id": f"CP{number}", "password": "secret"} for number in range(1, 5)],
    },
    FeederFile: {"feeder": {"network": "ieee33"}, "stations": [{"id": "a", "bus": 2, "import_limit_kw": 50}]},
    Profile: {},
    Network: {},
}
#: The others serve until they are stopped, or compute for long.
QUICK = {"init", "check", "inspect", "flexibility"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


@pytest.fixture(scope="module")
def cli():
    return typer.main.get_command(build_app())


def problems_as(model, fragment, directory):
    whole = KINDS[model] | fragment
    for key, rest in KINDS[model].items():
        if isinstance(rest, dict):
            whole[key] = rest | whole[key]
    try:
        model.model_validate(whole, context={"directory": directory})
    except ValidationError as error:
        return error.errors(include_url=False, include_input=False)
    return []


def make_certificates(block, directory):
    """Some settings load their PEM files as they are validated."""
    if names := re.findall(r'_file = "([\w.-]+\.(?:pem|key|crt))"', block):
        if not shutil.which("openssl"):
            pytest.skip("openssl is not installed")
        request = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=docs -keyout - -out -"
        pem = subprocess.run(request.split(), capture_output=True, check=True).stdout
        for name in names:
            (directory / name).write_bytes(pem)


@each_page
def test_toml_blocks_are_valid(page, tmp_path):
    for block in blocks(page.read_text(), "toml"):
        make_certificates(block, tmp_path)
        fragment = tomllib.loads(block)
        assert min((problems_as(model, fragment, tmp_path) for model in KINDS), key=len) == [], block


def commands_in(text):
    """The arguments of each `stationd` command in shell blocks, up to a pipe or a redirection."""
    for block in blocks(text, "sh", "bash", "shell", "console", ""):
        for line in block.replace("\\\n", " ").splitlines():
            if found := re.match(r"(?:\$ |sudo |\w+=\S+ |.*&& )*(?:\S*/)?stationd (.*)", line):
                yield shlex.split(re.split(r" (?:[|&;]|\d?>)", found[1])[0], comments=True)


def parse(command, arguments):
    while hasattr(command, "commands"):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    return command.make_context(command.name, list(arguments)).params


@each_page
def test_commands_parse_and_the_quick_ones_run(page, cli, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("state"))
    for arguments in commands_in(page.read_text()):
        if "--help" not in arguments:
            parse(cli, arguments)
        files = [one for one in arguments if re.search(r"\.[a-z]+$", one)]
        assert all((tmp_path / one).exists() for one in files if one.startswith("examples/")), arguments
        at_hand = arguments[0] == "init" or all((tmp_path / one).exists() for one in files)
        outside = "--probe" in arguments or any(one.startswith(("/", "..", "~")) for one in arguments)
        if "--help" in arguments or (arguments[0] in QUICK and at_hand and not outside):
            result = stationd(*arguments, cwd=tmp_path)
            assert result.returncode == 0, (arguments, result.stderr)


def test_commands_are_found_however_they_are_written():
    text = "```sh\nsudo stationd check a.toml # why\nA=1 bin/stationd run \\\n  b.toml > log\nls\n```"
    assert list(commands_in(text)) == [["check", "a.toml"], ["run", "b.toml"]]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", FENCE.sub("", page.read_text()))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_and_images_resolve(page):
    prose, broken = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text())), []
    for link in re.findall(r'(?:\]\(|(?:src|srcset|href)=")(?!\w+:)([^\s)"]+)', prose):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def keys_of(annotation, above=""):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield f"{above}{field.alias or name}"
            yield from keys_of(field.annotation, f"{above}{field.alias or name}.")
    else:
        for inner in typing.get_args(annotation):
            yield from keys_of(inner, above)


def mentioned(words):
    return re.search(rf"(?<![\w-]){re.escape(words)}(?![\w-])", CODE)


@pytest.mark.parametrize("model", [SiteFile, FeederFile])
def test_every_key_is_in_the_manual(model):
    """The keys for reading a table are described once, as the flags of the same names."""
    flags = {key: f"--{key.replace('_', '-')}" for key in TableOptions.model_fields}
    names = {key: key.rpartition(".")[2] for key in keys_of(model)}
    assert [key for key, name in names.items() if not mentioned(flags.get(name, name))] == []


def unmentioned(command, path):
    if not mentioned(path):
        yield path
    for parameter in command.params:
        flags = [flag for flag in parameter.opts if flag.startswith("--")]
        yield from (f"{path} {flag}" for flag in flags if not mentioned(flag))
    for name, inner in getattr(command, "commands", {}).items():
        yield from unmentioned(inner, f"{path} {name}")


def test_every_command_and_flag_is_in_the_manual(cli):
    assert list(unmentioned(cli, "stationd")) == []


@pytest.mark.parametrize("path", FEEDERS, ids=lambda path: path.name)
def test_feeder_examples_load(path):
    settings = read_toml(path, FeederFile)
    assert {station.bus for station in settings.stations} <= set(settings.load_network().buses)


@pytest.mark.parametrize("path", SITES, ids=lambda path: path.name)
def test_site_examples_raise_no_warning_and_charge_simulated_cars(path, tmp_path):
    assert json.loads(stationd("check", path, "--json").stdout)["warnings"] == []
    assert charges_when_simulated(shutil.copy(path, tmp_path / path.name))
