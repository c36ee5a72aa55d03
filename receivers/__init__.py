"""Observations and a channel in, each device's symbols out.

Every receiver solves y = Hx + z for real x and is called as `receiver(y, h, noise_var)`:

    y: complex (symbols, subcarriers, antennas)
    h: complex (subcarriers, antennas, devices)
    noise_var: complex noise power per antenna
    returns float32 (symbols, subcarriers, devices)
"""

from receivers.linear import lmmse, mrc
from receivers.lowrank import lowrank, lowrank_mean
from receivers.side import Layer, Receiver, Recovery, SideInfo
from receivers.sparse import cs, cs_paper

__all__ = [
    "Layer",
    "Receiver",
    "Recovery",
    "SideInfo",
    "cs",
    "cs_paper",
    "lmmse",
    "lowrank",
    "lowrank_mean",
    "mrc",
]
