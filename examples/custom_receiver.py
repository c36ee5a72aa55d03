"""A receiver of your own: LMMSE again and again, each time with the powers just found (FOCUSS).

From this folder: `airgrad run --set receiver=custom_receiver:reweighted --set devices=10
--set antennas=4`.
"""

import numpy as np

from receivers import SideInfo

PASSES = 4


def reweighted(y: np.ndarray, h: np.ndarray, noise_var: float, side: SideInfo) -> np.ndarray:
    """y = Hx + z on every resource, with x real and of unit mean power.

    y: complex (symbols, subcarriers, antennas). h: complex (subcarriers, antennas, devices).
    noise_var: complex noise power per antenna. Returns real (symbols, subcarriers, devices).
    """
    # x is real, so each antenna gives two equations.
    y, h = np.concatenate([y.real, y.imag], axis=2), np.concatenate([h.real, h.imag], axis=1)
    floor = 1e-5 * np.mean(h**2)  # keeps the system regular without noise
    noise = (noise_var / 2 + floor) * np.eye(h.shape[1])
    # The server is told each device's norm: a gradient of zero sends nothing.
    power = np.broadcast_to(side.norms > 0, (*y.shape[:2], h.shape[2])).astype(float)
    for _ in range(PASSES):
        covariance = (h * power[:, :, None, :]) @ h.mT + noise
        x = power * (h.mT @ np.linalg.solve(covariance, y[..., None]))[..., 0]
        power = np.abs(x) ** 1.5
    return x
