"""Alert rules on the map and on rays, their life cycle, and the history of maps. Internal."""
