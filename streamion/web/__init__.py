"""The built-in page and its API. Internal."""
