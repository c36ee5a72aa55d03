"""A receiver that decodes a whole frame at once, from the structure of the gradients in it."""

from receivers.lowrank.decoding import lowrank

__all__ = ["lowrank"]
