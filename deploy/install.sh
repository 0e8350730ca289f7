#!/bin/sh
# Installs or upgrades stationd from this checkout, or from a wheel: deploy/install.sh [WHEEL]
# Settings and state are kept. A service that runs is restarted; none is started or enabled.
# With DESTDIR set, everything goes under that folder and no service is touched. PYTHON picks the interpreter.
set -eu
umask 022

fail() {
    echo "$0: $1" >&2
    exit 2
}

deploy=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}
[ $# -le 1 ] || fail "usage: $0 [WHEEL]"
source=$(realpath -e -- "${1:-$deploy/..}") || fail "usage: $0 [WHEEL]"
root=${DESTDIR:+$(realpath -m -- "$DESTDIR")}
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run this as root, or set DESTDIR"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || fail "needs Python 3.11 or later: set PYTHON"
if [ -z "$root" ]; then
    case $("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))') in
    /home/* | /root/*) fail "the services cannot reach a Python in a home directory: set PYTHON" ;;
    esac
fi

# The new version is built beside the one in use, which stays whole if anything fails.
opt=$root/opt/stationd
old=$(readlink "$opt/current" || true)
if [ "$old" = a ]; then new=b; else new=a; fi
mkdir -p "$opt"
rm -f "$opt/previous"
"$python" -m venv --clear "$opt/$new"
"$opt/$new/bin/python" -m pip install --quiet --disable-pip-version-check "$source"
install -m 755 "$deploy/backup.py" "$opt/$new/bin/stationd-backup"
sed -i "1s|.*|#!$opt/$new/bin/python|" "$opt/$new/bin/stationd-backup"

# `state` is the default data_dir of both daemons, beside their file.
for name in stationd stationd-coordinator; do
    mkdir -p "$root/etc/$name" "$root/var/lib/$name"
    [ -e "$root/etc/$name/state" ] || ln -sfT "../../var/lib/$name" "$root/etc/$name/state"
done
site=$root/etc/stationd/site.toml
[ -e "$site" ] || "$opt/$new/bin/stationd" init "$site" >/dev/null
"$opt/$new/bin/stationd" check "$site" >/dev/null || fail "the new version refuses $site, and is not put in use"

install -D -m 644 -t "$root/etc/systemd/system" "$deploy"/systemd/*.service
install -D -m 644 "$deploy/systemd/sysusers.conf" "$root/etc/sysusers.d/stationd.conf"
install -D -m 644 "$deploy/systemd/tmpfiles.conf" "$root/etc/tmpfiles.d/stationd.conf"
if [ "$(id -u)" = 0 ]; then
    systemd-sysusers ${root:+"--root=$root"} - <"$deploy/systemd/sysusers.conf"
    systemd-tmpfiles ${root:+"--root=$root"} --create - <"$deploy/systemd/tmpfiles.conf"
fi

ln -sfT "$new" "$opt/next"
mv -T "$opt/next" "$opt/current"
[ -z "$old" ] || ln -s "$old" "$opt/previous"
mkdir -p "$root/usr/local/bin"
for name in stationd stationd-backup; do
    ln -sfT "../../../opt/stationd/current/bin/$name" "$root/usr/local/bin/$name"
done

if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart stationd.service stationd-coordinator.service
fi
echo "stationd is installed in $opt/current."
[ -n "$old" ] || echo "Edit $site, then: systemctl enable --now stationd"
