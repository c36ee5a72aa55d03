"""The over-the-air mean, for people with a training loop of their own."""

import warnings
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from testbed.config import load_config
from testbed.errors import InputError
from testbed.links.result import Aggregate
from testbed.links.scoring import nmse_db
from testbed.packing import Arrays, Layout, Packed
from testbed.round import Handed, Rounds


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
        for warning in self.config.warnings("uplink"):
            warnings.warn(warning, stacklevel=2)
        self._rounds: Rounds | None = Rounds(self.config, learning=False)
        self._layout: Layout | None = None
        self._integers: dict[int, Arrays] = {}  # by the id of the mean that they go with
        self._latest_integers: Arrays = {}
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

        gradients: a flat array, a list with an array or tensor for each parameter, or tensors by
            name, as `state_dict` and `named_parameters` give them. None is a device that sits
            this round out. Tensors by name share the power evenly, and their integers are
            averaged without crossing the air.
        weights: of the mean. By default the batch sizes if they are given, and otherwise equal.
        batch_sizes: the samples behind each gradient, which bound its rank for `lowrank`.
        """
        if self._rounds is None:
            raise InputError("this Uplink is closed; call `mean` inside its `with` block")
        devices = self.config.devices
        if isinstance(gradients, Mapping):
            raise InputError("gradients is one dictionary; give a list with one for each device")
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
        packed = Packed(gradients, shares, self._layout)
        if self._layout is None:
            self._rounds.attach_gradients(packed.layout.size, packed.layout.layers())
            self._layout = packed.layout
        self._round += 1
        result = self._rounds.exchange(self._round, Handed(present, packed.rows, shares, sizes))
        if self._layout.by_name:
            result = _restored(result, packed)
            self._latest_integers = packed.integers(result.figures.heard)
            self._integers[id(result.mean)] = self._latest_integers
            weakref.finalize(result.mean, self._integers.pop, id(result.mean))
        return result

    def unflatten(self, mean: np.ndarray) -> Any:
        """A flat mean in the form of the gradients that were sent.

        That is a list with an array for each parameter, or a dictionary with the same names, types
        and shapes. Its integers are those of the round that gave `mean`, or else of the latest.
        """
        if self._layout is None:
            raise InputError("the parameters' shapes are not known yet; call `mean` first")
        return self._layout.unpack(mean, self._integers.get(id(mean), self._latest_integers))


def _numbers(name: str, values: Sequence[float] | None, devices: int, default: int) -> np.ndarray:
    rule = f"give a finite number, 0 or more, for each of the {devices} devices"
    try:
        numbers = np.full(devices, default, float) if values is None else np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is {values!r:.200}; {rule}") from error
    if numbers.shape != (devices,) or not np.all((numbers >= 0) & (numbers < 2**53)):
        raise InputError(f"{name} is {values!r:.200}; {rule}")
    return numbers


def _restored(result: Aggregate, packed: Packed) -> Aggregate:
    """The result in the units of the tensors that were scaled for the air."""
    figures, costs = result.figures, result.costs
    mean = packed.restored(result.mean) if figures.heard else result.mean
    if figures.mean_nmse_db is not None:
        figures = replace(figures, mean_nmse_db=nmse_db(mean, packed.error_free(figures.heard)))
    costs = replace(costs, control_bytes=costs.control_bytes + packed.control_bytes)
    return replace(result, mean=mean, figures=figures, costs=costs)
