import json

import pytest
from typer.testing import CliRunner

from drivers.errors import InputError
from stationd.cli import build_app
from stationd.station.sitefile import read_site
from tests.support import stationd

SITE = '[site]\nid = "a"\nmax_current_a = 16\n'
CHARGER = '[[chargers]]\nid = "CP1"\n'


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (SITE + "import_limit = 3\n", "import_limit"),
        (SITE + "import_limit_kw = -3\n", "import_limit_kw"),
        (SITE + 'timezone = "Mars/Olympus"\n', "timezone"),
        ('[site]\nid = "a"\n', "max_current_a"),
        (SITE + "[ocpp\n", "line 4"),
        (SITE + CHARGER * 2, "duplicate id 'CP1'"),
        (SITE + CHARGER + 'circuit = "roof"\n', "roof"),
        (SITE + CHARGER + 'wiring = ["L1", "L1", "L2"]\n', "wiring"),
        (SITE + CHARGER + "failsafe_current_a = 3\n", "failsafe_current_a"),
        (SITE + CHARGER + "failsafe_current_a = 20\n", "exceed L1 of the site"),
        (SITE + '[[circuits]]\nid = "a"\nparent = "a"\nmax_current_a = 8\n', "loop"),
        (SITE + '[ocpp]\nlisten = "0.0.0.0:9000"\n' + CHARGER, "password"),
        (SITE + "[meter]\n", "worst_case_load_kw"),
        (SITE + "[simulation.chargers.CP9]\n", "CP9"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, text, named):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError) as refusal:
        read_site(tmp_path / "site.toml")
    assert "site.toml" in str(refusal.value)
    assert named in str(refusal.value)


def test_bad_input_exits_2_without_a_traceback(tmp_path):
    result = stationd("check", tmp_path / "missing.toml")
    assert (result.returncode, result.stdout) == (2, "")
    assert "missing.toml" in result.stderr
    assert "Traceback" not in result.stderr


def test_failsafe_currents_are_printed(tmp_path):
    (tmp_path / "site.toml").write_text(SITE + "".join(CHARGER.replace("1", name) for name in "123"))
    result = json.loads(CliRunner().invoke(build_app(), ["check", f"{tmp_path}/site.toml", "--json"]).stdout)
    assert [one["failsafe_current_a"] for one in result["chargers"]] == [6, 6, 0]
    assert result["circuits"][0]["failsafe_load_a"] == [12, 12, 12]
    assert "CP3 will not charge" in result["warnings"][0]


def test_a_limit_too_small_for_any_car_is_pointed_out(tmp_path):
    (tmp_path / "site.toml").write_text(SITE + "import_limit_kw = 3\n" + CHARGER)
    result = CliRunner().invoke(build_app(), ["check", f"{tmp_path}/site.toml"])
    assert "CP1 cannot get 6 A on all its phases within the import limit of the site" in result.stdout
