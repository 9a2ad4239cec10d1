"""Moved to `sharded`."""

from streamion.service.sharded import run_estimator

__all__ = ["run_estimator"]
