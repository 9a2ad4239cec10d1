#!/bin/sh
# Mosquitto reads only hashed passwords, and wants them and the ACL in files that it alone may read.
set -eu
config=$(dirname "$0")
umask 077
mkdir -p /tmp/mosquitto
cat "$config/acl" > /tmp/mosquitto/acl
: > /tmp/mosquitto/passwords
# Through a pipe, as a command line would show the password in the process list.
add() { printf '%s\n%s\n' "$2" "$2" | mosquitto_passwd /tmp/mosquitto/passwords "$1" > /dev/null; }
add streamion "${MQTT_STREAMION_PASSWORD:?}"
add ingest "${MQTT_INGEST_PASSWORD:?}"
add subscriber "${MQTT_SUBSCRIBER_PASSWORD:?}"
exec mosquitto -c "$config/mosquitto.conf"
