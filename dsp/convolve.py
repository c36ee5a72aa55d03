"""What the antennas hear when all devices send at once, in time and on each subcarrier."""

import numpy as np

_STRIP = 1024  # samples at a time, so that the products stay in the cache


def superpose(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Convolve each device's samples with its impulse responses, and add the devices up.

    samples: (devices, n). taps: (taps, antennas, devices). Returns (antennas, n + taps - 1).
    """
    length, antennas, devices = taps.shape
    stacked = taps.reshape(length * antennas, devices).astype(np.complex64, copy=False)
    heard = np.zeros((antennas, samples.shape[1] + length - 1), np.complex64)
    for start in range(0, samples.shape[1], _STRIP):
        echoes = (stacked @ samples[:, start : start + _STRIP]).reshape(length, antennas, -1)
        for delay, echo in enumerate(echoes, start):
            heard[:, delay : delay + echo.shape[1]] += echo
    return heard


def mix(grids: np.ndarray, h: np.ndarray) -> np.ndarray:
    """y = Hx on every resource.

    grids: (devices, symbols, used). h: (used, antennas, devices). Returns (antennas, symbols, used).
    """
    devices, symbols, used = grids.shape
    y = np.empty((used, h.shape[1], symbols), np.complex64)
    for start in range(0, used, 32):
        strip = slice(start, start + 32)
        x = np.empty((len(y[strip]), devices, symbols), np.complex64)
        x[...] = grids[:, :, strip].transpose(2, 0, 1)
        np.matmul(h[strip], x, out=y[strip])
    return np.ascontiguousarray(y.transpose(1, 2, 0))
