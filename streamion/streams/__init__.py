"""Live input: addresses, selection, connections and decoding. Internal."""
