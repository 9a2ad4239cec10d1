"""Bytes to values and back. Internal."""
