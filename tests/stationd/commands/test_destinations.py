import pytest
from typer.testing import CliRunner

from drivers.errors import InputError
from stationd.cli import STUDIES, build_app
from stationd.commands.destinations import check_destination


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(("name", "cause"), [("", "Is a directory"), ("no/r.html", "the folder does not")])
def test_a_study_refuses_its_report_path_before_the_work(tmp_path, study, name, cause):
    result = CliRunner().invoke(build_app(), ["study", study, "--report", str(tmp_path / name)])
    assert isinstance(result.exception, InputError)
    assert f"cannot write there: {cause}" in str(result.exception)


def test_the_check_leaves_no_file_and_changes_none(tmp_path):
    (tmp_path / "old").write_text("kept")
    check_destination(tmp_path / "old", [None, tmp_path / "new"])
    check_destination(tmp_path / "new", [tmp_path / "old"])
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old", "kept")]


def test_two_outputs_cannot_be_one_file(tmp_path):
    with pytest.raises(InputError, match="already uses"):
        check_destination(tmp_path / "out", [tmp_path / "out"])
    assert not list(tmp_path.iterdir())
