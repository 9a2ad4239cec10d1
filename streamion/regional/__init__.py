"""Finer maps for regions, by kriging. Internal."""
