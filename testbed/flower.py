"""A strategy for Flower's Message API whose clients' updates are averaged over the air."""

from collections.abc import Iterable
from logging import getLogger
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.links.result import Aggregate
from testbed.uplink import Uplink

try:
    from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
    from flwr.serverapp import Grid
    from flwr.serverapp.strategy import FedAvg
except ImportError as error:
    raise ImportError(
        'airgrad\'s Flower strategy needs Flower 1.22 or later; run pip install ".[flower]" in '
        "airgrad's folder"
    ) from error

Arrays = dict[str, np.ndarray]
DEVICE_KEY = "airgrad-device"
_LINK_METRICS = ("nmse_db", "mean_nmse_db", "snr_db", "airtime_s")

log = getLogger("flwr")


class OverTheAir(FedAvg):
    """Flower's `FedAvg`, with the weighted mean of the clients' updates taken by an `Uplink`.

        with Uplink("loopback", devices=10) as uplink:
            result = OverTheAir(uplink).start(grid, initial_arrays, num_rounds=20)

    `options` are those of `FedAvg`, and clients need no change. Their arrays reach the server
    through Flower, and cross the air from there. Each node keeps one of the uplink's devices: the
    one that its replies name as `airgrad-device` in a `ConfigRecord`, or else the first free one.
    """

    def __init__(self, uplink: Uplink, **options: Any) -> None:
        super().__init__(**options)
        self.uplink = uplink
        self._device_of: dict[int, int] = {}  # by node id
        self._before: Arrays = {}

    def summary(self) -> None:
        """Log the strategy's settings."""
        config = self.uplink.config
        sizes = f"{config.devices} devices, {config.antennas} antennas"
        log.info("\t├──> Uplink: %s on %s, %s", config.scheme, config.link, sizes)
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Ask nodes to train, and remember the model from which they start."""
        messages = super().configure_train(server_round, arrays, config, grid)
        self._before = _arrays(arrays)
        nodes, devices = set(grid.get_node_ids()), self.uplink.config.devices
        if len(nodes) > devices:
            raise InputError(
                f"Flower has {len(nodes)} nodes, but the Uplink has {devices} devices; make it "
                f"with devices={len(nodes)}"
            )
        self._device_of = {node: k for node, k in self._device_of.items() if node in nodes}
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The new model, and the metrics of the clients that are in it with those of the link."""
        valid, _ = self._check_and_log_replies(replies, is_train=True)
        if not valid:
            return None, None
        by_device = self._seated(valid)
        trained = {k: _arrays(_only(r.content.array_records)) for k, r in by_device.items()}
        changes: list[Arrays | None] = [None] * self.uplink.config.devices
        weights = [0.0] * len(changes)
        for device, reply in by_device.items():
            changes[device] = self._change(trained[device], reply)
            weights[device] = _only(reply.content.metric_records)[self.weighted_by_key]

        result = self.uplink.mean(changes, weights)

        for event in result.events:
            log.warning("airgrad: %s", event)
        heard = [device for device in result.figures.heard if weights[device]]
        if not heard:
            return None, MetricRecord(_link_metrics(result))
        contents = [by_device[device].content for device in heard]
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        metrics.update(_link_metrics(result))
        after = self._after(self.uplink.unflatten(result.mean), [trained[k] for k in heard])
        return ArrayRecord({name: Array(array) for name, array in after.items()}), metrics

    def _seated(self, replies: list[Message]) -> dict[int, Message]:
        """Each reply under its node's device."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        devices = range(self.uplink.config.devices)
        for node, reply in by_node.items():
            for record in reply.content.config_records.values():
                if DEVICE_KEY in record:
                    self._device_of[node] = _named_device(record[DEVICE_KEY], node, len(devices))
        free = (device for device in devices if device not in self._device_of.values())
        for node in sorted(by_node.keys() - self._device_of.keys()):
            self._device_of[node] = next(free)
        seated = {self._device_of[node]: reply for node, reply in by_node.items()}
        if len(seated) < len(by_node):
            raise InputError(f"two nodes have the same {DEVICE_KEY}; give each node its own")
        return dict(sorted(seated.items()))

    def _change(self, trained: Arrays, reply: Message) -> Arrays:
        """The change is sent, not the weights: a link's error grows with what it carries."""
        for name, array in trained.items():
            if name not in self._before or array.shape != self._before[name].shape:
                raise InputError(
                    f"node {reply.metadata.src_node_id} replied with {name!r} of shape "
                    f"{array.shape}, which the model that it was sent does not have; reply with "
                    "the same arrays"
                )
        return {
            name: array - self._before[name] if array.dtype.kind == "f" else array
            for name, array in trained.items()
        }

    def _after(self, mean: Arrays, trained: list[Arrays]) -> Arrays:
        after = {}
        for name, step in mean.items():
            after[name] = step
            if step.dtype.kind == "f" and step.size:
                # What is positive on every client, such as a variance, must stay so.
                lowest = min(own[name].min() for own in trained)
                moved = np.maximum(self._before[name] + step, lowest if lowest > 0 else -np.inf)
                after[name] = np.asarray(moved, trained[0][name].dtype)
        return after


def _named_device(device: Any, node: int, devices: int) -> int:
    if type(device) is not int or not 0 <= device < devices:
        raise InputError(
            f"node {node} replied with {DEVICE_KEY} {device!r}; give a whole number from 0 to "
            f"{devices - 1}"
        )
    return device


def _arrays(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def _only(records: Any) -> Any:
    """Flower has checked that a reply has one record of this kind."""
    return next(iter(records.values()))


def _link_metrics(result: Aggregate) -> dict[str, Any]:
    known = {name: getattr(result.figures, name) for name in _LINK_METRICS}
    metrics = {name: float(value) for name, value in known.items() if value is not None}
    return metrics | {"heard": len(result.figures.heard)}
