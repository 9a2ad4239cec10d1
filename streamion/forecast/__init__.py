"""VTEC for each hour of the next day, and how well it came true. Internal."""
