"""The over-the-air mean, for people with a training loop of their own."""

import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

import numpy as np

from receivers.side import Layer
from testbed.config import load_config
from testbed.errors import InputError
from testbed.links.result import Aggregate
from testbed.round import Handed, Rounds

Shapes = list[tuple[int, ...]]


class Uplink:
    """Sends the devices' gradients over a link, and gives back their weighted mean.

        with Uplink("loopback", devices=8, antennas=8) as uplink:
            result = uplink.mean(gradients, weights)

    `config` is a preset's name, a YAML file or nested keys. Keyword arguments override its keys,
    sections as dictionaries. Each call of `mean` is one round, with that round's channel.
    """

    def __init__(self, config: str | Path | Mapping[str, Any] = "loopback", **keys: Any) -> None:
        self.config = load_config(config, keys)
        if self.config.learning.top_k:
            raise InputError(
                f"learning.top_k is {self.config.learning.top_k}, but an Uplink sends gradients as "
                "they are given; remove it, and sparsify in your own loop"
            )
        for warning in self.config.warnings():
            warnings.warn(warning, stacklevel=2)
        self._rounds: Rounds | None = Rounds(self.config, learning=False)
        self._shapes: Shapes | None = None
        self._round = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the link's processes and silence its radios."""
        rounds, self._rounds = self._rounds, None
        if rounds:
            rounds.close()

    def mean(
        self,
        gradients: Sequence[Any],
        weights: Sequence[float] | None = None,
        batch_sizes: Sequence[int] | None = None,
    ) -> Aggregate:
        """One round. Every argument has an item for each device.

        gradients: a flat array, or a list with an array or tensor for each parameter. None is a
            device that sits this round out.
        weights: of the mean. By default the batch sizes if they are given, and otherwise equal.
        batch_sizes: the samples behind each gradient, which bound its rank for `lowrank`.
        """
        if self._rounds is None:
            raise InputError("this Uplink is closed; call `mean` inside its `with` block")
        devices = self.config.devices
        if len(gradients) != devices:
            raise InputError(
                f"there are {len(gradients)} gradients for {devices} devices; give one for each, "
                f"None for a device that sits out, or make the Uplink with devices={len(gradients)}"
            )
        present = [device for device in range(devices) if gradients[device] is not None]
        sizes = _numbers("batch_sizes", batch_sizes, devices, default=0)
        shares = _numbers(
            "weights", batch_sizes if weights is None else weights, devices, default=1
        )
        if not shares[present].sum() > 0:
            raise InputError("no device has both a gradient and a weight above 0; give one both")
        rows, shapes = _flattened(gradients, present, self._shapes)
        if self._shapes is None:
            self._rounds.attach_gradients(rows.shape[1], _layers(shapes))
            self._shapes = shapes
        self._round += 1
        return self._rounds.exchange(self._round, Handed(present, rows, shares, sizes))

    def unflatten(self, mean: np.ndarray) -> list[np.ndarray]:
        """A flat mean as one array for each parameter, shaped like the gradients that were sent."""
        if self._shapes is None:
            raise InputError("the parameters' shapes are not known yet; call `mean` first")
        ends = list(accumulate(map(math.prod, self._shapes)))
        parts = np.split(mean, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _numbers(name: str, values: Sequence[float] | None, devices: int, default: int) -> np.ndarray:
    rule = f"give a finite number, 0 or more, for each of the {devices} devices"
    try:
        numbers = np.full(devices, default, float) if values is None else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is {values!r:.200}; {rule}") from error
    if numbers.shape != (devices,) or not np.all((numbers >= 0) & (numbers < 2**53)):
        raise InputError(f"{name} is {values!r:.200}; {rule}")
    return numbers


def _flattened(
    gradients: Sequence[Any], present: list[int], shapes: Shapes | None
) -> tuple[np.ndarray, Shapes]:
    """(devices, entries) with zeros for the absent, and the shapes that all gradients have."""
    rows = None
    for device in present:
        parts = _arrays(gradients[device], device)
        own = [part.shape for part in parts]
        shapes = shapes or own
        if own != shapes or not any(part.size for part in parts):
            raise InputError(
                f"the gradient of device {device} has the shapes {own!s:.200}, and the first one "
                f"had {shapes!s:.200}; all must be of one model with at least one weight"
            )
        if rows is None:
            rows = np.zeros((len(gradients), sum(part.size for part in parts)), np.float32)
        with np.errstate(over="ignore"):
            np.concatenate(parts, axis=None, out=rows[device], casting="same_kind")
        if not np.isfinite(rows[device]).all():
            raise InputError(
                f"the gradient of device {device} has NaN or infinite values in float32, which "
                "cannot be sent; lower the learning rate, or pass None in its place"
            )
    assert rows is not None
    assert shapes is not None
    return rows, shapes


def _arrays(gradient: Any, device: int) -> list[np.ndarray]:
    several = isinstance(gradient, list | tuple) and all(hasattr(p, "shape") for p in gradient)
    parts = gradient if several else [gradient]
    try:
        arrays = [np.asarray(p.detach().cpu().float() if _is_tensor(p) else p) for p in parts]
    except (TypeError, ValueError):
        arrays = [np.array(None)]
    if any(array.dtype.kind not in "fiu" for array in arrays):
        raise InputError(
            f"the gradient of device {device} is not made of real numbers; give an array, or a "
            "list of arrays or tensors without None among them"
        )
    return arrays


def _is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and not value.is_complex()


def _layers(shapes: Shapes) -> list[Layer]:
    """As torch orders parameters: outputs first, and a bias straight after its weight."""
    starts = list(accumulate(map(math.prod, shapes), initial=0))
    layers: list[Layer] = []
    for index, (shape, start) in enumerate(zip(shapes, starts, strict=False)):
        if layers and layers[-1].bias_start == start:
            continue
        if len(shape) < 2:
            layers.append(Layer(str(index), "other", shape, start))
        else:
            bias_start = starts[index + 1] if shapes[index + 1 : index + 2] == [shape[:1]] else None
            kind = "dense" if len(shape) == 2 else "conv"
            layers.append(Layer(str(index), kind, shape, start, bias_start))  # type: ignore[arg-type]
    return layers
