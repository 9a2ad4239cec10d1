"""Input from files. Internal."""
