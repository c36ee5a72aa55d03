"""What a compression is: a device's whole update in, a shorter vector out, and back from the mean.

device.compress -> the scheme and the link -> server.expand -> server.adapt
"""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dsp.seeds import stream
from receivers.side import Layer
from testbed.config import Config
from testbed.schemes.scheme import AnnouncingDevice

ErrorFeedback = bool | Annotated[float, Field(ge=0, le=1)] | None


class Compression:
    """Subclass this, and write `compress` and `expand`.

    The key `compression_options` gives the constructor's arguments. Each device and the server have
    an instance of their own. The server sees only the weighted mean of the devices' vectors, so an
    entry must mean the same on all of them.
    """

    error_feedback: float | None = None
    """The share of what a device's vector missed that joins its next update. By default all of it,
    but none with a `source`, whose draws are scored one by one."""
    broadcast: Mapping[str, ArrayLike] = {}
    """Named arrays that the server's instance passes to each device's before a round."""
    idealised = ""
    """What the compression assumes rather than does. Every result names it as simulated."""

    def attach(self, config: Config, size: int, layers: Sequence[Layer]) -> None:
        """Called once, before the first round: an update has `size` entries, in these layers."""
        self.config, self.size, self.layers = config, size, tuple(layers)

    def memory_bytes(self, config: Config, size: int) -> tuple[float, float]:
        """For the memory estimate: (extra bytes at the server, bytes that each device keeps)."""
        return 0, 0 if self.error_feedback == 0 else 4 * size

    def shared_rng(self, round: int = 0) -> np.random.Generator:
        """A generator that gives the same draws on every device and on the server, for a round."""
        return stream(self.config.seed, "compression, both ends", round)

    def compress(self, update: np.ndarray, device: AnnouncingDevice) -> np.ndarray:
        """On a device: the update plus its error feedback, to a real vector of a fixed length."""
        raise NotImplementedError

    def expand(self, mean: np.ndarray, round: int) -> np.ndarray:
        """On the server: from the vectors' weighted mean, with the link's error, to (size,).

        Devices call it too, for their error feedback, so it must leave the instance as it is.
        """
        raise NotImplementedError

    def carried(self, update: np.ndarray, vector: np.ndarray, round: int) -> np.ndarray:
        """On a device: the part of `update` that `vector` stands for. The rest is its error.

        `vector` is what `compress` gave, less anything that the device knows to have been lost.
        """
        return self.expand(vector, round)

    def adapt(self, mean: np.ndarray, update: np.ndarray, round: int) -> None:
        """On the server, after it has expanded `mean` to `update`: set the next `broadcast`."""
