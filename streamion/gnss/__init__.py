"""Time, signals, geometry, orbits and the types that the other packages share. Internal."""
