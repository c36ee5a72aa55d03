"""Federated averaging over the air in Flower. It needs the extra `flower`."""

from testbed.flower.strategy import OverTheAir

__all__ = ["OverTheAir"]
