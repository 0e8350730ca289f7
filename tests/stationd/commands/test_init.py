import json
import os
import re
import stat
import tomllib

import pytest

from stationd.station.sitefile import read_site
from tests.deploy.daemons import charges_when_simulated
from tests.support import stationd


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("init")
    result = stationd("init", cwd=folder, umask=0, env=os.environ | {"TZ": "Europe/Oslo"})
    assert result.returncode == 0, result.stderr
    return folder / "site.toml", result.stdout


def secrets_of(path):
    site = tomllib.loads(path.read_text())
    return [site["http"]["token"], *(charger["password"] for charger in site["chargers"])]


def test_the_file_is_private_and_passes_check_without_a_warning(written):
    path, printed = written
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert read_site(path).site.timezone == "Europe/Oslo"
    result = json.loads(stationd("check", path, "--json").stdout)
    assert (result["ok"], result["warnings"], len(result["chargers"])) == (True, [], 4)
    assert "stationd run site.toml --simulate" in printed
    assert not any(secret in printed for secret in secrets_of(path))


def test_it_charges_simulated_cars_at_once(written, tmp_path):
    (tmp_path / "site.toml").write_text(written[0].read_text())
    assert charges_when_simulated(tmp_path / "site.toml")


def test_flags_shape_the_site_and_no_secret_repeats(written, tmp_path):
    path = tmp_path / "other.toml"
    stationd("init", path, "--fuse-a", 125, "--chargers", 12, "--timezone", "Asia/Tokyo")
    site = read_site(path)
    assert (site.site.max_current_a, len(site.chargers), site.site.timezone) == (125, 12, "Asia/Tokyo")
    assert len({*secrets_of(path), *secrets_of(written[0])}) == 13 + 5


def test_each_commented_block_is_valid_alone_and_all_together_raise_no_warning(written, tmp_path):
    text, path = written[0].read_text(), tmp_path / "site.toml"
    blocks = list(re.finditer(r"(?m)^# \[+(\w+)\]+\n(?:# .*\n)+", text))
    assert [block[1] for block in blocks] == ["meter", "pv", "battery", "tariff", "circuits"]
    everything = text
    for block in blocks:
        live = re.sub(r"(?m)^# ", "", block[0])
        path.write_text(text.replace(block[0], live))
        assert getattr(read_site(path), block[1])
        everything = everything.replace(block[0], live)
    path.write_text(everything.replace("127.0.0.1:9000", "0.0.0.0:9000") + 'circuit = "garage"\n')
    assert json.loads(stationd("check", path, "--json").stdout)["warnings"] == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["site.toml"], "site.toml: exists already"),
        (["link.toml"], "link.toml: exists already"),
        (["no/site.toml"], "no/site.toml: cannot be written"),
        (["new.toml", "--timezone", 'Mars"'], "is not a time zone"),
    ],
)
def test_a_refusal_changes_nothing(tmp_path, arguments, cause):
    (tmp_path / "site.toml").write_text("mine")
    (tmp_path / "link.toml").symlink_to("elsewhere")
    result = stationd("init", *arguments, cwd=tmp_path)
    assert (result.returncode, cause in result.stderr) == (2, True)
    assert sorted(one.name for one in tmp_path.iterdir()) == ["link.toml", "site.toml"]
    assert (tmp_path / "site.toml").read_text() == "mine"
