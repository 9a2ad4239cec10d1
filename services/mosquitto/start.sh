#!/bin/sh
# Mosquitto reads only hashed passwords, and wants them and the ACL in files that it alone may read.
set -eu
config=$(dirname "$0")
umask 077
mkdir -p /tmp/mosquitto
cat "$config/acl" > /tmp/mosquitto/acl
# Through a file, as a command line would show them in the process list.
cat > /tmp/mosquitto/passwords <<END
streamion:${MQTT_STREAMION_PASSWORD:?}
ingest:${MQTT_INGEST_PASSWORD:?}
subscriber:${MQTT_SUBSCRIBER_PASSWORD:?}
END
mosquitto_passwd -U /tmp/mosquitto/passwords
exec mosquitto -c "$config/mosquitto.conf"
