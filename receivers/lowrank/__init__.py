"""A receiver that decodes a whole frame at once, from the structure of the gradients in it."""

from receivers.lowrank.decoding import lowrank, lowrank_mean

__all__ = ["lowrank", "lowrank_mean"]
