#!/bin/sh
# Creates a certificate authority, the broker's certificate and a login for each name. What exists is kept,
# so run it again to add a station. New passwords are printed once, as "LOGIN PASSWORD".
set -eu
if [ $# -lt 2 ]; then
    echo "usage: $0 DIRECTORY BROKER_HOST [STATION_ID...]" >&2
    exit 2
fi
directory=$1
host=$2
shift 2
for name in "$host" "$@"; do
    case $name in
    "" | -* | *[!A-Za-z0-9._~%-]*)
        echo "$0: '$name' should hold only letters, digits and . _ ~ % -" >&2
        exit 2
        ;;
    esac
done
for name in "$@"; do
    case $name in
    coordinator)
        echo "$0: no station may be called '$name'" >&2
        exit 2
        ;;
    esac
done
case $host in
*[!0-9.]*) subject="DNS:$host" ;;
*) subject="IP:$host" ;;
esac

mkdir -p "$directory"
[ -e "$directory/acl" ] || cp "$(dirname "$0")/acl" "$directory/acl"
cd "$directory"
umask 077

certificate() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 3650 "$@"
}
[ -e ca.pem ] || certificate -keyout ca.key -out ca.pem -subj "/CN=stationd feeder CA" \
    -addext "keyUsage=critical,keyCertSign"
[ -e server.pem ] || certificate -keyout server.key -out server.pem -subj "/CN=stationd broker" \
    -CA ca.pem -CAkey ca.key -addext "subjectAltName=$subject" -addext "basicConstraints=critical,CA:FALSE"
chmod 644 ca.pem server.pem

touch passwords
for name in coordinator "$@"; do
    if ! cut -d: -f1 passwords | grep -Fqx "$name"; then
        password=$(openssl rand -hex 16)
        # Through a file, because other users can read command lines.
        echo "$name:$password" >password.new
        mosquitto_passwd -U password.new
        cat password.new >>passwords
        rm password.new
        echo "$name $password"
    fi
done

if [ "$(id -u)" = 0 ] && id mosquitto >/dev/null 2>&1; then
    chown mosquitto acl passwords server.key
fi
