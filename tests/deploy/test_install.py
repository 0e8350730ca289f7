"""The install script and the manual's maintenance commands, in a temporary root."""

import os
import re
import shutil
import sqlite3
import stat
import subprocess
import sys
import sysconfig
import threading
import tomllib
import zipfile
from contextlib import closing

import pytest

from controller.ledger.schema import MIGRATIONS
from drivers.database import connect, open_checked
from tests.deploy.manual import ROOT, blocks


def stand_in_wheel(folder):
    """It points at this checkout and at the packages in use, so that pip needs no network."""
    path, info = folder / "stationd-0-py3-none-any.whl", "stationd-0.dist-info"
    script = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]["stationd"]
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr("stationd.pth", f"{ROOT}\n{sysconfig.get_path('purelib')}\n")
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: stationd\nVersion: 0\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/entry_points.txt", f"[console_scripts]\nstationd = {script}\n")
        wheel.writestr(f"{info}/RECORD", "")
    return path


def run(*command, **environment):
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)


def follow(heading, root):
    """Run the shell block under a heading of the manual, without its lines for services and their users."""
    section = (ROOT / "docs/installing.md").read_text().split(f"\n## {heading}\n")[1]
    script = re.sub(r"(?m)^sudo (systemctl|chown) .*\n|^sudo ", "", blocks(section, "sh")[0])
    script = script.replace(" /", f" {root}/").replace(
        "stationd-backup", f"{sys.executable} {ROOT}/deploy/backup.py"
    )
    result = run("sh", "-euc", script)
    assert result.returncode == 0, result.stderr


def test_install_upgrade_go_back_and_a_refused_upgrade(tmp_path):
    root, wheel = tmp_path / "root", stand_in_wheel(tmp_path)
    site, current = root / "etc/stationd/site.toml", root / "opt/stationd/current"

    def install():
        return run(
            ROOT / "deploy/install.sh", wheel, DESTDIR=str(root), PYTHON=sys.executable, PIP_NO_INDEX="1"
        )

    first = install()
    assert first.returncode == 0, first.stderr
    settings, version = site.read_text(), current.resolve()
    assert site.stat().st_mode & 0o027 == 0
    for name in ("stationd", "stationd-coordinator"):
        unit = (root / f"etc/systemd/system/{name}.service").read_text()
        program, file = re.search(r"ExecStart=/(\S+) \w+ /(\S+)", unit).groups()
        assert os.access(root / program, os.X_OK)
        writable = root / "var/lib" / re.search(r"StateDirectory=(.+)", unit)[1]
        assert (root / file).with_name("state").resolve() == writable
    assert run(root / "usr/local/bin/stationd-backup", "--help").returncode == 0

    (root / "var/lib/stationd/token").write_text("kept")
    assert install().returncode == 0
    assert current.resolve() != version
    assert (site.read_text(), (site.parent / "state/token").read_text()) == (settings, "kept")

    follow("Upgrade", root)
    assert current.resolve() == version

    site.write_text(settings + "no_such_key = 1\n")
    refused = install()
    assert (refused.returncode, "no_such_key" in refused.stderr, current.resolve()) == (2, True, version)
    site.write_text(settings)
    assert run(root / "usr/local/bin/stationd", "check", site).returncode == 0


def test_a_ledger_backed_up_while_it_is_written_restores_whole(tmp_path):
    state = tmp_path / "var/lib/stationd"
    (tmp_path / "etc/stationd").mkdir(parents=True)
    live, done = connect(state / "ledger.sqlite", MIGRATIONS), threading.Event()
    live.execute("PRAGMA wal_autocheckpoint = 0")
    (state / "token").write_text("secret")

    def commit(number):
        with live:
            live.execute("INSERT INTO quarters VALUES (?, 1, 1, 0, 0)", (number,))
            live.execute("REPLACE INTO state VALUES ('quarters', ?)", (number,))

    def keep_writing():
        number = 1
        while not done.wait(0.001):
            commit(number := number + 1)

    commit(1)
    writer = threading.Thread(target=keep_writing)
    writer.start()
    try:
        follow("Back up", tmp_path)
    finally:
        done.set()
        writer.join()
    commit(-1)
    shutil.copy(state / "ledger.sqlite", tmp_path / "plain-copy")
    with closing(sqlite3.connect(tmp_path / "plain-copy")) as plain:
        assert plain.execute("SELECT name FROM sqlite_master").fetchall() == []

    follow("Restore", tmp_path)
    live.close()
    assert {one.name: stat.S_IMODE(one.stat().st_mode) for one in state.iterdir()} == {
        "ledger.sqlite": 0o600,
        "token": 0o600,
    }
    restored, damaged = open_checked(state / "ledger.sqlite", MIGRATIONS)
    with closing(restored):
        (noted,) = restored.execute("SELECT value FROM state").fetchone()
        assert restored.execute("SELECT count(*), min(start) FROM quarters").fetchone() == (int(noted), 1)
    assert damaged is None


@pytest.mark.parametrize(("content", "cause"), [(None, "no database"), (b"junk" * 999, "not a database")])
def test_a_failed_backup_leaves_nothing_that_looks_like_one(tmp_path, content, cause):
    if content:
        (tmp_path / "ledger.sqlite").write_bytes(content)
    result = run(sys.executable, ROOT / "deploy/backup.py", tmp_path, tmp_path / "backups/monday")
    assert (result.returncode, cause in result.stderr) == (2, True)
    assert list(tmp_path.glob("backups/*")) == []


def test_the_docker_context_holds_what_the_build_needs_and_no_more():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {"pyproject.toml", "LICENSE", project["project"]["readme"]}
    needed |= set(project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"])
    needed |= set(re.findall(r"(?m)^COPY (\w\S+)", (ROOT / "deploy/Dockerfile").read_text()))
    assert set(re.findall(r"(?m)^!(.+)", (ROOT / ".dockerignore").read_text())) == needed
    assert all((ROOT / name).exists() for name in needed)


def test_compose_mounts_mosquittos_files_where_its_settings_look():
    mounts = dict(re.findall(r"- \./(\S+?):(\S+):ro", (ROOT / "deploy/compose.yaml").read_text()))
    settings = (ROOT / "deploy" / next(name for name in mounts if name.endswith(".conf"))).read_text()
    assert set(re.findall(r"(?m)^\w+file (.+)/", settings)) == {mounts["data/mosquitto"]}
