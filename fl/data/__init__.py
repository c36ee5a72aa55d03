"""Data sets, held in memory as arrays. Images stay uint8 until a batch is drawn."""

from fl.data.samples import Dataset, Inputs, Samples

__all__ = ["Dataset", "Inputs", "Samples"]
