"""Which devices lie, and what they send in place of their gradient."""

import numpy as np

from dsp.payload import norms
from dsp.seeds import stream
from testbed.config import Config


def adversaries(config: Config) -> list[int]:
    """Their ids. A share above 0 has at least one."""
    share = config.adversary.share
    count = max(round(share * config.devices), share > 0)
    return sorted(stream(config.seed, "adversaries").permutation(config.devices)[:count].tolist())


def forged(config: Config, gradient: np.ndarray, round: int, device: int) -> np.ndarray:
    """What an adversary with this gradient sends."""
    direction = -gradient
    if config.adversary.attack == "noise":
        noise = stream(config.seed, "forgery", round, device).standard_normal(len(gradient))
        direction = noise * norms(gradient[None])[0] / np.sqrt(len(gradient))
    with np.errstate(over="ignore"):  # it is then left out, as any gradient that is not finite
        return (config.adversary.scale * direction).astype(np.float32)
