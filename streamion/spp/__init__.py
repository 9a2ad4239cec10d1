"""Single-frequency positioning with and without the map. Internal."""
