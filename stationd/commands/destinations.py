"""Files that a command will write when its work is done."""

from collections.abc import Iterable
from pathlib import Path

from drivers.errors import InputError


def check_destination(path: Path | None, others: Iterable[Path | None] = ()) -> None:
    """Refuse, before the work, a path that cannot be written or that is one of the command's `others`."""
    if path is None:
        return
    try:
        is_new = not path.exists()
        # Do not test-open a pipe: its reader would take the close for the end of the output.
        if is_new or path.is_file() or path.is_dir():
            path.open("ab").close()
        taken = any(other and other.is_file() and path.samefile(other) for other in others)
        if is_new:
            path.resolve().unlink()
    except FileNotFoundError:
        raise InputError(f"{path}: cannot write there: the folder does not exist") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from error
    if taken:
        raise InputError(f"{path}: cannot write there: the command already uses that file")
