"""Errors, problems, array tables and stored names: what every other package builds on. Internal."""
