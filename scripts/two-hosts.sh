#!/bin/sh
# two-hosts.sh COMMAND...: run it on the first of two network namespaces, which are joined by one
# link and have no route to anywhere else. Needs root and iproute2.
set -eu
first=leverwise-$$-1 second=leverwise-$$-2
trap 'ip netns delete "$first"; ip netns delete "$second"' EXIT
trap 'exit 130' INT TERM
ip netns add "$first"
ip netns add "$second"
ip -netns "$first" link add wire type veth peer name wire netns "$second"
number=1
for host in "$first" "$second"; do
    ip -netns "$host" address add "192.0.2.$number/24" dev wire
    ip -netns "$host" link set wire up
    ip -netns "$host" link set lo up
    number=2
done
SECOND_HOST=$second ip netns exec "$first" "$@"
