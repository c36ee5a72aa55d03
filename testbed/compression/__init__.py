"""Compression of a device's whole update in front of the scheme."""

from testbed.compression.compression import Compression

__all__ = ["Compression"]
