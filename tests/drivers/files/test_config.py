import pytest
from pydantic import ValidationError

from controller.site.file import Site
from drivers.errors import InputError
from drivers.files.config import describe, read_json, read_toml

SITE = '[site]\nid = "Süd"\nimport_limit_kw = 44\n'
TWO = '[[chargers]]\nid = "A"\n[[chargers]]\nid = "B"\n'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_however_it_was_saved(path, encoding):
    path.write_bytes(SITE.replace("\n", "\r\n").encode(encoding))
    site = read_toml(path, Site).site
    assert (site.id, site.data_dir) == ("Süd", path.parent / "state")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO + "max_current_a = -1", "line 8: chargers[1].max_current_a (id 'B'): should be greater than 0"),
        (TWO + "phase = 1", "line 8: chargers[1].phase (id 'B'): unknown key; did you mean phases?"),
        (TWO.replace("B", "A"), "chargers: duplicate id 'A'"),
        ('voltage_v = "230 V"', "line 4: site.voltage_v: should be a number"),
        ("voltage_v = 230,5", "line 4: voltage_v: not TOML"),
        ("voltage_v = nan", "line 4: site.voltage_v"),
        ('id = "again"', "line 4: id: not TOML: the key is set twice"),
        ("timezone = “UTC”", "straight quotes"),
        ("lease_s = 60", "site.lease_s: unknown key; it belongs under ocpp"),
        ('[chargers]\nid = "A"', "line 4: chargers: should be a list"),
        ("[[circuits]]\nid = 'a'", "line 4: circuits[0].max_current_a (id 'a'): is required"),
        (
            "[charger_defaults]\nphase = 1",
            "line 5: charger_defaults.phase: unknown key; did you mean phases?",
        ),
        ("[charger_defaults]\nmax_current_a = 3", "charger_defaults: max_current_a must be at least 6"),
        ("[charger_defaults]\nphases = 4\n" + TWO, "line 5: charger_defaults.phases: should be less"),
        ("a = " + "[" * 5000, "nested deeper"),
        ("a = " + "[" * 40 + "]" * 40, "nested deeper"),
        ("a." * 5000 + "a = 1", "nested deeper"),
        ("a = " + "9" * 5000, "too many digits"),
        ("#" * 3_000_000, "larger than the limit of 2 MB"),
    ],
    ids=lambda value: value[:30],
)
def test_an_error_is_one_line_with_the_place_and_the_cause(path, text, message):
    path.write_text(SITE + text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        read_toml(path, Site)
    (line,) = str(caught.value).splitlines()
    assert line.startswith(f"{path}: ")
    assert message in line


@pytest.mark.parametrize(
    "text", ["password = 271828", "password = x271828", 'pasword = "271828"', 'password = "271828']
)
def test_secrets_stay_out_of_errors(path, text):
    path.write_text(SITE + TWO + text, encoding="utf-8")
    with pytest.raises(InputError, match="word") as caught:
        read_toml(path, Site)
    assert "271828" not in str(caught.value)
    assert caught.value.__suppress_context__


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"site": {"id": "a", "import_limit_kw": -1}}', "site.import_limit_kw: should be greater than 0"),
        ('{"site": 1, "site": 2}', "'site' appears twice"),
        ('{\n"site": }', "line 2, column 9: not JSON"),
        ("[]", "should be a table of keys"),
    ],
)
def test_json_errors(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_json(path, Site)


def test_describe_is_short():
    with pytest.raises(ValidationError) as caught:
        Site.model_validate({"site": {}, "chargers": [{"id": n} for n in range(100)]})
    text = describe(caught.value)
    assert text.startswith("site.id: is required; chargers[0].id: should be text")
    assert text.endswith("and 93 more")
