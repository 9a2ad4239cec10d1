"""MQTT: topics, the publisher and the embedded broker. Internal."""
