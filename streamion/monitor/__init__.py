"""Scores, positioning and alerts. Internal."""
