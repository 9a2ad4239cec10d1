"""RINEX observation and navigation files. Internal."""
