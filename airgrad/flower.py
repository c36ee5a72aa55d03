"""`from airgrad.flower import OverTheAir`: a Flower strategy. It needs the extra `flower`."""

from testbed.flower import OverTheAir

__all__ = ["OverTheAir"]
