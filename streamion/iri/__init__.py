"""The background models and their cache. Internal."""
