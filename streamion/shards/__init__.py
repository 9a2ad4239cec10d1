"""Ingest shards and their estimator: the wire form and the protocol. Internal."""
