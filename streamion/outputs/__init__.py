"""Where solutions go: MQTT, files, metrics, NTRIP and the web page. Internal."""
