"""The compressive-sensing receivers: matching pursuit with an LMMSE estimate.

`receivers.reference` has the algorithm as the paper prints it.
"""

import math

import numpy as np

from receivers.errors import pursuit_error
from receivers.kernels import pursuit
from receivers.kernels.threads import decode
from receivers.side import declares, shaped

SIGNIFICANCE = 6.0  # times the squared correlation that noise alone would give
# The recovered power leaves 1 when the search fits noise and interference, or drops devices.
_pursuit = declares(
    compiled=True, power_range=(0.6, 1.08), max_devices_per_antenna=10, expected_error=pursuit_error
)


@_pursuit
def cs(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Algorithm 1, but the device that ends the search is kept if it is significant.

    y = Hx + z, with x real and mostly zero. y: complex (symbols, subcarriers, antennas).
    h: complex (subcarriers, antennas, devices). noise_var: complex noise power per antenna.
    Returns float32 (symbols, subcarriers, devices), exactly 0 for the devices not kept.
    """
    y, h, noise_var = shaped(y, h, noise_var)
    return decode(pursuit.pursue, pursuit.scratch, y, h, noise_var / 2, SIGNIFICANCE)


@_pursuit
def cs_paper(y: np.ndarray, h: np.ndarray, noise_var: float) -> np.ndarray:
    """Algorithm 1 as printed, with the arguments and result of `cs`.

    It drops the last device of the true support about half the time, however strong that is.
    """
    y, h, noise_var = shaped(y, h, noise_var)
    return decode(pursuit.pursue, pursuit.scratch, y, h, noise_var / 2, math.inf)
