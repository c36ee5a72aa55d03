"""The receiver: message passing, checked against what is known for certain."""

from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from receivers.arguments import checked
from receivers.linear import lmmse
from receivers.lowrank.channel import Channel
from receivers.lowrank.exchange import Estimate, exchange
from receivers.side import SideInfo

_FULL_TRUST = 0.99
_DOUBTFUL_ERROR = 0.3  # in a channel estimate, of its power


def lowrank(y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo) -> np.ndarray:
    """Decode a whole frame, knowing that a dense layer's gradient has rank ≤ the batch size.

    y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
    noise_var: complex noise power per antenna. Returns float32 (symbols, subcarriers, devices).
    Nothing is kept from one call to the next.
    """
    y, h, noise_var = checked(y, h, noise_var)
    shape = (*y.shape[:2], h.shape[2])
    side.check(*shape)
    heard = np.flatnonzero((side.norms > 0) & h.any(axis=(0, 1)))
    if not (side.entries and heard.size):
        return np.zeros(shape, np.float32)
    if heard.size < shape[2]:
        x = np.zeros(shape, np.float32)
        x[:, :, heard] = lowrank(y, h[:, :, heard], noise_var, _only(side, heard))
        return x

    # BLAS rounds differently on several threads, and these matrices are too small to gain by them.
    with _thread_pools().limit(limits=1, user_api="blas"):
        estimate = exchange(Channel(y, h, noise_var, side.channel_error), side, *shape[:2])
    # Every device's power is 1. Priors that make it more have fitted noise, in proportion.
    x = estimate.x / np.maximum(estimate.power, 1, dtype=np.float32)
    trust = _trust(estimate, side.entries) * _trust_in_channel(h, side.channel_error * noise_var)
    doubted = np.flatnonzero(trust < _FULL_TRUST)
    if doubted.size:
        share, linear = trust[doubted], lmmse(y, h, noise_var)[:, :, doubted]
        x[:, :, doubted] = share * x[:, :, doubted] + (1 - share) * linear
        x.reshape(-1, shape[2])[side.entries :] = 0
    return x


def _trust(estimate: Estimate, entries: int) -> np.ndarray:
    """How far to prefer each device's estimate to LMMSE's, from 0 to 1.

    It is halved where the power is off by a factor of two, and where the evidence is
    2 √entries: at half of that, the gradient's first singular value sinks into those of the noise.
    """
    octaves_off = np.log2(np.maximum(estimate.power, 1e-9))
    detectable = estimate.evidence**2 / (estimate.evidence**2 + 4 * entries)
    return detectable / (1 + octaves_off**4)


def _trust_in_channel(h: np.ndarray, error_var: float) -> np.ndarray:
    """A channel estimate that is largely error may give a whole gradient the wrong sign."""
    if not error_var:
        return np.ones(h.shape[2], np.float32)
    gains = np.square(np.abs(h), dtype=np.float64).mean(axis=(0, 1))
    return 1 / (1 + np.minimum(error_var / len(gains) / gains / _DOUBTFUL_ERROR, 1e3) ** 4)


def _only(side: SideInfo, devices: np.ndarray) -> SideInfo:
    scrambling = side.scrambling.rows(devices.tolist())
    norms, batch_sizes = side.norms[devices], side.batch_sizes[devices]
    return replace(side, scrambling=scrambling, norms=norms, batch_sizes=batch_sizes)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
