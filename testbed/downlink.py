"""A noisy analog downlink: every device computes its gradient at weights of its own.

The server broadcasts the weights at unit mean power, two in a symbol. A device receives r = hx + z,
knows its h and the weights' norm, and takes the LMMSE estimate divided by its mean gain. Without
fading that is x + z, so the weights' NMSE is the negative of the SNR. Buffers arrive without error.
"""

import numpy as np

from dsp.payload import norms
from dsp.seeds import complex_normal, stream
from dsp.symbols import pack, unpack
from testbed.config import Config


def received_weights(config: Config, weights: np.ndarray, round: int, device: int) -> np.ndarray:
    """What one device makes of the broadcast of these float32 weights."""
    assert config.downlink.snr_db is not None
    rng, noise = (
        stream(config.seed, "downlink", round, device),
        10 ** (-config.downlink.snr_db / 10),
    )
    x = pack(weights)
    z = complex_normal(rng, x.shape, noise * norms(weights[None])[0] ** 2 / len(x))
    if not config.downlink.fading:
        return unpack(x + z, len(weights))
    h = np.resize(complex_normal(rng, (config.frame.fft_size,), 1.0), len(x))
    equaliser = h.conj() / (np.square(np.abs(h)) + np.float32(noise))
    return unpack(equaliser * (h * x + z) / (equaliser * h).real.mean(), len(weights))
