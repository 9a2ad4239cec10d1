"""The published method: least squares over a day. Internal."""
