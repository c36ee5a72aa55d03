"""Which of the uplink's devices each Flower node sends from, as nodes come and go.

A device has a path loss and an error-feedback memory, so a node must keep its device. Flower lists
only the nodes that are online. A restarted node gets a new random id, and its old id stays listed
for up to a minute.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from testbed.errors import InputError

DEVICE_KEY = "airgrad-device"


class NodeDevices:
    """The device of every node that has replied. `warn` is told when a node gets another's."""

    def __init__(self, devices: int, warn: Callable[[str], None]) -> None:
        self.device_of: dict[int, int] = {}  # by node id, of offline nodes too
        self.naming: set[int] = set()  # the nodes that name their own device
        self._devices, self._warn = range(devices), warn
        self._online: set[int] = set()
        self._last_online: dict[int, int] = {}  # the round, by node id

    def set_online(self, round: int, nodes: Iterable[int]) -> None:
        """Note whom Flower lists. InputError if they are too many from the start."""
        self._online = set(nodes)
        if not self._last_online and len(self._online) > len(self._devices):
            raise InputError(
                f"Flower has {len(self._online)} nodes, but the Uplink has {len(self._devices)} "
                f"devices; make it with devices={len(self._online)} or, if a node has just "
                "restarted, wait a minute until Flower drops its old id"
            )
        self._last_online |= dict.fromkeys(self._online, round)

    def name(self, node: int, device: Any) -> None:
        """Give a node the device that it asks for. Its earlier ids keep that device too."""
        if type(device) is not int or device not in self._devices:
            raise InputError(
                f"node {node} replied with {DEVICE_KEY} {device!r}; give a whole number from 0 to "
                f"{self._devices[-1]}"
            )
        self.naming.add(node)
        for other in self._holders(device) - self.naming:
            del self.device_of[other]
            self._warn(f"node {other} loses device {device} to node {node}, which names it")
        self.device_of[node] = device

    def assign(self, node: int) -> None:
        """Give a node without a device an unused one, or else that of the last node to leave."""
        if node in self.device_of:
            return
        used = set(self.device_of.values())
        busy = {self.device_of.get(other) for other in self._online}
        left = [other for other, device in self.device_of.items() if device not in busy]
        if len(used) < len(self._devices):
            self.device_of[node] = next(device for device in self._devices if device not in used)
        elif left:
            other = max(left, key=lambda other: self._last_online.get(other, 0))
            self.device_of[node] = self.device_of.pop(other)
            self._warn(
                f"node {node} takes over device {self.device_of[node]}, with its channel and error "
                f"feedback, from node {other}, which is offline; to choose, reply with {DEVICE_KEY}"
            )
        else:
            self._warn(
                f"node {node} is left out: all {len(self._devices)} devices belong to nodes that "
                "Flower lists; after a restart that lasts up to a minute, and otherwise the Uplink "
                "needs more devices"
            )

    def sample(self, rng: np.random.Generator, fraction: float, least: int) -> set[int]:
        """The online nodes of a random fraction of the devices, and those that have no device yet.

        The devices that are drawn do not depend on the nodes' ids.
        """
        online = {self.device_of.get(node) for node in self._online}
        order = [device for device in rng.permutation(self._devices).tolist() if device in online]
        drawn = {None, *order[: max(int(len(order) * fraction), least)]}
        return {node for node in self._online if self.device_of.get(node) in drawn}

    def _holders(self, device: int) -> set[int]:
        return {node for node, held in self.device_of.items() if held == device}
