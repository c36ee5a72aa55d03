"""Whether the devices' channels held from a sounding to a data frame, by the pilots of both."""

from typing import NamedTuple

import numpy as np

from dsp.estimation import ChannelState
from dsp.ofdm import energy

_DOUBT = 5.0  # times the estimates' own error, by which they may differ though nothing changed


class ChannelChange(NamedTuple):
    """Two angles for each device. Either one, θ, adds an error of about θ² to what it sends."""

    turn_rad: np.ndarray
    """The RMS over the antennas of its phase's turn, as from an offset between oscillators."""
    reshaped_rad: np.ndarray
    """The angle between its two frequency responses that no turn explains, as from movement."""


def channel_change(before: ChannelState, after: ChannelState) -> ChannelChange:
    """Compare two estimates of the same devices' channels at the same antennas."""
    overlap = np.einsum("nmk,nmk->mk", before.h.conj(), after.h)
    size = np.abs(overlap).sum(axis=0) + 1e-30
    turn_rad = np.sqrt((np.abs(overlap) * np.angle(overlap) ** 2).sum(axis=0) / size)
    norms = np.sqrt(energy(before.h, axis=0) * energy(after.h, axis=0)).sum(axis=0) + 1e-30
    subcarriers, _, devices = before.h.shape
    by_noise = subcarriers * (before.error + after.error).sum() / devices / norms
    unlike = np.clip(1 - (size / norms) ** 2 - _DOUBT * by_noise, 0, 1)
    return ChannelChange(turn_rad, np.arcsin(np.sqrt(unlike)))
