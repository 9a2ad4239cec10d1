"""The parts put together: a replay, and a live run. Internal."""
