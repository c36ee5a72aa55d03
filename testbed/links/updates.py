"""Where the devices' updates come from: they learn them, or are handed them.

This is where another source of vectors, or another local training algorithm, plugs in. All that
follows (compression, the scheme, the link) sees only `Updates`.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from testbed.config import Config
from testbed.downlink import received_weights
from testbed.net.messages import Compute

if TYPE_CHECKING:
    from fl.devices import Devices
    from testbed.setup.task import Task


class Updates(NamedTuple):
    """What some devices have to send in a round. Each array has a row for each device."""

    values: np.ndarray  # (devices, weights) float32
    batch_sizes: np.ndarray  # the samples behind each; 0 if unknown
    losses: np.ndarray
    buffers: np.ndarray  # (devices, values) float32: BatchNorm statistics and the like


def update_source(config: Config, task: "Task | None") -> Callable[[Compute], Updates]:
    """What answers the server's request. Without a task, the request brings the gradients."""
    return partial(_learnt, config, task.devices()) if task else _handed


def _handed(request: Compute) -> Updates:
    assert request.gradients is not None
    count = len(request.devices)
    buffers = np.zeros((count, 0), np.float32)
    return Updates(request.gradients, np.zeros(count, int), np.zeros(count), buffers)


def _learnt(config: Config, learners: "Devices", request: Compute) -> Updates:
    """The gradients at the weights that each device received on the downlink."""
    round, sent = request.round, request.parameters
    if config.downlink.snr_db is None:
        return Updates(**vars(learners.compute(round, request.devices, sent)))
    rows = []
    for device in request.devices:
        own = sent | {"weights": received_weights(config, sent["weights"], round, device)}
        rows.append(Updates(**vars(learners.compute(round, [device], own))))
    return Updates(*map(np.concatenate, zip(*rows, strict=True)))
