"""The paper's counts of real multiplications for one resource, with K devices and M antennas.

They describe the algorithms as printed, with one matrix inverse for each resource in LMMSE. The
receivers here share work among a subcarrier's symbols and need far fewer.
"""

import numpy as np

from receivers.sparse import cs_paper


def cs_multiplications(devices: int, antennas: int, steps: float) -> float:
    """Algorithm 1, given its mean number of steps I: see `mean_steps`."""
    k, m = devices, antennas
    each_step = 12 * m**2 + 2 * k * m + 11 * m + k + 17 / 2
    once = 12 * m**2 + 4 * k * m + 10 * m + 2 * k + 7
    return steps**2 * (m + 1 / 2) + steps * each_step + once


def lmmse_multiplications(devices: int, antennas: int) -> float:
    """8KM² − 4M² + 6KM + 2M."""
    return 8 * devices * antennas**2 - 4 * antennas**2 + 6 * devices * antennas + 2 * antennas


def mrc_multiplications(devices: int, antennas: int) -> float:
    """4KM + K."""
    return 4 * devices * antennas + devices


def mean_steps(y: np.ndarray, h: np.ndarray, noise_var: float) -> float:
    """I: how many devices `cs_paper` keeps on a resource of this frame, on average.

    The step that makes it stop is not among them; the count's constant term pays for that one.
    """
    return float(np.count_nonzero(cs_paper(y, h, noise_var), axis=2).mean())
