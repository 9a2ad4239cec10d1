"""A streaming, near-real-time monitor of the ionosphere.

The public Python API is `streamion.client` and the names in `__all__`. Every other module is
internal and may change in any release.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
