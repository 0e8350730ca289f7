"""`stationd init`."""

import os
import secrets
import shlex
from pathlib import Path
from string import Template
from typing import Annotated
from zoneinfo import available_timezones

import typer

from drivers.errors import InputError

_TEMPLATE = Path(__file__).with_name("site.template")
_NEXT_STEPS = """\
Wrote {path}, with a new dashboard token and a password for each charger. Next:

  1. Try it on simulated hardware, then open http://127.0.0.1:8080/ and enter the file's token:
       stationd run {path} --simulate
  2. Edit it: the fuse, the chargers, ocpp.listen, and a [meter] if anything else shares the fuse.
  3. Check it and the devices, then run it:
       stationd check {path} --probe
       stationd run {path}"""


def command(
    path: Annotated[Path, typer.Argument(metavar="SITE.toml", help="A new file.")] = Path("site.toml"),
    fuse_a: Annotated[int, typer.Option(min=6, max=10_000, help="The main fuse, on each phase.")] = 63,
    chargers: Annotated[int, typer.Option(min=1, max=1000, help="How many chargers to list.")] = 4,
    timezone: Annotated[str | None, typer.Option(help="By default this machine's.")] = None,
) -> None:
    """Write a commented site file to start from."""
    zones = available_timezones()
    if timezone is None:
        timezone = _local_zone(zones)
    elif timezone not in zones:
        raise InputError(f'--timezone: {timezone!r} is not a time zone such as "Europe/Berlin"')
    _create(path, _site_text(fuse_a, chargers, timezone))
    print(_NEXT_STEPS.format(path=shlex.quote(str(path))))


def _local_zone(zones: set[str]) -> str:
    named = os.environ.get("TZ", "").removeprefix(":") or os.path.realpath("/etc/localtime")
    name = named.rpartition("zoneinfo/")[2]
    return name if name in zones else "UTC"


def _site_text(fuse_a: int, chargers: int, timezone: str) -> str:
    # 32 hexadecimal digits are both an OCPP 1.6 AuthorizationKey and a 2.x BasicAuthPassword.
    entries = (
        f'[[chargers]]\nid = "CP{number}"\npassword = "{secrets.token_hex(16)}"'
        for number in range(1, chargers + 1)
    )
    return Template(_TEMPLATE.read_text(encoding="utf-8")).substitute(
        timezone=timezone,
        fuse_a=fuse_a,
        token=secrets.token_urlsafe(24),
        load_kw=round(fuse_a * 3 * 230 / 1000 / 2),
        chargers="\n\n".join(entries),
    )


def _create(path: Path, text: str) -> None:
    """The file is never readable by others, and is not left half written."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
        except OSError:
            path.unlink()
            raise
    except FileExistsError:
        raise InputError(f"{path}: exists already, and is left as it is; name another file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
