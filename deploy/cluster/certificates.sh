#!/bin/sh
# Makes the nodes' certificates in the current folder, from two new CAs: one that agents trust, and one for the
# routes between nodes. Copy server.* and route* to each node, and keep authority/ off them all.
set -eu
umask 077

[ $# -gt 0 ] || { echo "Usage: certificates.sh HOST..., with each name or address of each node" >&2; exit 2; }
names=
for host; do
    case $host in
        "" | *[!A-Za-z0-9.:-]*) echo "\"$host\" is no host's name or address." >&2; exit 2 ;;
        *:*) kind=IP ;;
        *[!0-9.]*) kind=DNS ;;
        *) kind=IP ;;
    esac
    names=${names:+$names,}$kind:$host
done
mkdir -p authority

new() {
    openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc "$@"
}

issue() {
    name=$1 ca=$2 usage=$3
    # A CA that exists is kept, so that a renewal changes nothing on the gateways.
    [ -f "$ca.pem" ] || new -days 7300 -subj "/CN=feederlens cluster $ca" -keyout "authority/$ca.key" -out "$ca.pem" \
        -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
    [ -f "authority/$ca.key" ] || { echo "Put authority/$ca.key back, to sign with $ca.pem." >&2; exit 2; }
    new -days 3650 -subj "/CN=feederlens $name" -CA "$ca.pem" -CAkey "authority/$ca.key" -keyout "$name.key" \
        -out "$name.pem" -addext "subjectAltName=$names" -addext "extendedKeyUsage=$usage"
}

issue server ca serverAuth
issue route route-ca serverAuth,clientAuth
