"""Nothing that was released is withdrawn. See "What stays compatible" in docs/architecture.md.

The files in `released/` list the names that users rely on, and `names.py` says how to read a line.
New names pass. To pin them too, run `python -m tests.surface.update` and commit the lists.
"""

from typing import Literal

import pytest
from pydantic import BaseModel

from tests.surface.kinds import KINDS
from tests.surface.names import RELEASED, add_to_list, read_list, schema_lines, withdrawn


@pytest.mark.timeout(600)
def test_no_released_name_is_withdrawn():
    """One test for all kinds, so that a parallel run starts the daemons only once."""
    problems = [
        f"{kind}.txt: {problem}"
        for kind, collect in KINDS.items()
        for problem in withdrawn(read_list(kind), collect())
    ]
    if problems:
        pytest.fail("\n".join(["Users rely on these names, so bring them back:", *problems]), pytrace=False)


def test_each_kind_has_one_sorted_list():
    assert {path.stem for path in RELEASED.iterdir()} == set(KINDS)
    for kind in KINDS:
        assert (RELEASED / f"{kind}.txt").read_text().splitlines() == sorted(read_list(kind)) != []


def test_losses_are_named_and_additions_pass():
    class Before(BaseModel):
        dropped: int = 0
        tightened: int = 0
        relaxed: int
        mode: Literal["a", "b"]

    class After(BaseModel):
        tightened: int
        relaxed: int = 0
        mode: Literal["a", "c"]
        added: int = 0

    before, after = (set(schema_lines(one.model_json_schema(), is_input=True)) for one in (Before, After))
    assert withdrawn(before, after) == [
        "gone: dropped (optional)",
        "gone: mode = b",
        "now required: tightened (optional)",
    ]


def test_an_update_removes_nothing(tmp_path):
    add_to_list("kind", {"old", "kept"}, tmp_path)
    assert add_to_list("kind", {"kept", "new"}, tmp_path) == {"new"}
    assert (tmp_path / "kind.txt").read_text() == "kept\nnew\nold\n"
