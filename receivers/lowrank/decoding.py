"""The receiver: message passing, checked against what is known for certain."""

from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from receivers.linear import lmmse
from receivers.lowrank.channel import LmmseStage
from receivers.lowrank.exchange import SymbolBeliefs, exchange
from receivers.lowrank.mean import weighted_sum
from receivers.lowrank.sparse import TINY
from receivers.side import Recovery, SideInfo, checked, declares

_FULL_TRUST = 0.99
_DOUBTFUL_ERROR = 0.3  # in a channel estimate, of its power


def lowrank(y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo) -> np.ndarray:
    """Decode a whole frame, knowing that a dense layer's gradient has rank ≤ the batch size.

    y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
    noise_var: complex noise power per antenna. Returns float32 (symbols, subcarriers, devices).
    Each device's estimate is shrunk for the least error, so to train on, take `lowrank_mean` and
    not the average of these. Nothing is kept from one call to the next.
    """
    return lowrank_mean(y, h, noise_var, side, np.zeros(len(side.norms))).x


@declares(dense=True, working_copies=12, exploits_layers=True)
def lowrank_mean(
    y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo, shares: np.ndarray | None = None
) -> Recovery:
    """`lowrank`, and the devices' weighted mean without the bias that averaging its result has.

    shares: (devices,), each device's weight in the mean, by default `side.shares`.
    """
    y, h, noise_var = checked(y, h, noise_var)
    shape = (*y.shape[:2], h.shape[2])
    side.check(*shape)
    shares = np.asarray(side.shares if shares is None else shares, np.float64)
    if shares.shape != shape[2:] or not ((shares >= 0) & (shares < np.inf)).all():
        raise ValueError(
            f"shares is {shares}; give a finite weight of 0 or more for each of the {shape[2]} "
            "devices in h"
        )
    heard = np.flatnonzero((side.norms > 0) & h.any(axis=(0, 1)))
    if side.entries and heard.size == shape[2] > 0:
        # BLAS rounds differently on several threads, so the cores are used by devices and tiles.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return _recover(y, h, noise_var, side, shares)
    x, mean = np.zeros(shape, np.float32), np.zeros(side.entries, np.float32)
    error = (side.norms > 0).astype(np.float64)
    if side.entries and heard.size:
        found = lowrank_mean(y, h[:, :, heard], noise_var, _only(side, heard), shares[heard])
        x[:, :, heard], mean[:], error[heard] = found.x, found.mean, found.error
    return Recovery(x, mean, error)


def _recover(
    y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo, shares: np.ndarray
) -> Recovery:
    sign_flips = bool(side.scrambling.signs.min() < 0)
    channel = LmmseStage(y, h, noise_var, side.channel_error, sign_flips)
    estimate = exchange(channel, side, *y.shape[:2])
    trust = _trust(estimate, side.entries) * _trust_in_channel(h, side.channel_error * noise_var)
    mean = weighted_sum(estimate.blocks, shares * side.norms / np.sqrt(side.entries), trust)
    # Every device's power is 1. Priors that make it more have fitted noise, in proportion.
    x = estimate.x
    x /= np.maximum(estimate.power, 1, dtype=np.float32)
    doubted = np.flatnonzero(trust < _FULL_TRUST)
    if doubted.size:
        share, linear = trust[doubted], lmmse(y, h, noise_var)[:, :, doubted]
        x[:, :, doubted] = share * x[:, :, doubted] + (1 - share) * linear
        x.reshape(-1, len(trust))[side.entries :] = 0
    return Recovery(x, mean, 1 - trust * (1 - estimate.doubt / (estimate.power + TINY)))


def _trust(estimate: SymbolBeliefs, entries: int) -> np.ndarray:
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
