"""The station side: observations in, station epochs out. Internal."""
