#!/bin/sh
# Mosquitto reads only hashed passwords, and wants them and the ACL in files that it alone may read.
set -eu
config=$(dirname "$0")
umask 077
mkdir -p /tmp/mosquitto
cat "$config/acl" > /tmp/mosquitto/acl
: > /tmp/mosquitto/passwords
mosquitto_passwd -b /tmp/mosquitto/passwords streamion "${MQTT_STREAMION_PASSWORD:?}"
mosquitto_passwd -b /tmp/mosquitto/passwords ingest "${MQTT_INGEST_PASSWORD:?}"
mosquitto_passwd -b /tmp/mosquitto/passwords subscriber "${MQTT_SUBSCRIBER_PASSWORD:?}"
exec mosquitto -c "$config/mosquitto.conf"
