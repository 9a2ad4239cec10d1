"""Moved to `sharded`."""

from streamion.service.sharded import run_ingest

__all__ = ["run_ingest"]
