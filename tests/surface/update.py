"""Add today's new names to the lists: `python -m tests.surface.update [KIND ...]`. It removes none."""

import os
import sys

from tests.surface.commands import commands_without_a_run
from tests.surface.kinds import KINDS
from tests.surface.names import add_to_list


def main(kinds):
    if unknown := set(kinds) - set(KINDS):
        sys.exit(f"There is no list {min(unknown)!r}. The lists are: {', '.join(KINDS)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for kind in kinds or KINDS:
        print(f"{kind}: {len(add_to_list(kind, KINDS[kind]()))} added")
    for name in commands_without_a_run():
        print(f"The --json fields of `{name}` are not pinned: add it to RUNS in tests/surface/commands.py")


if __name__ == "__main__":
    main(sys.argv[1:])
