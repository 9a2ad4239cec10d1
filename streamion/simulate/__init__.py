"""A network of stations under a known ionosphere. Internal."""
