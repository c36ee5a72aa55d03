"""What every link does: it has the devices sound the channel, and carries their symbols."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from receivers.side import Layer
from testbed.config import Config
from testbed.links.ledger import Ledger
from testbed.links.provenance import provenance
from testbed.net.messages import Arrays, Compute, FrameRecord, Manifest, Piloting, Ready, Save
from testbed.schemes import Block, Scheme
from testbed.schemes.returns import padded
from testbed.setup.framing import Framing

if TYPE_CHECKING:
    from testbed.setup.channels import ChannelSource
    from testbed.setup.task import Job


@dataclass
class Delivery:
    """One block, as it arrives at the server."""

    block: Block
    records: list[FrameRecord] = field(default_factory=list)  # its frames
    headers: dict[int, np.ndarray] = field(default_factory=dict)  # by device
    truth: dict[int, np.ndarray] = field(default_factory=dict)  # the side path, for the scorer
    arrived: list[int] = field(init=False)  # the devices that were in every frame so far

    def __post_init__(self) -> None:
        self.arrived = self.block.devices

    def add(self, record: FrameRecord | None) -> None:
        """Take in the block's next frame, or None if nobody was heard in it."""
        heard = set(record.manifest.devices if record else [])
        self.arrived = [device for device in self.arrived if device in heard]
        self.records += [record] if record else []

    def completed(self) -> Self:
        """After the last frame: cut the block down to the devices that arrived, with headers."""
        headers = padded([self.headers[device] for device in self.arrived])
        self.block = self.block.only(self.arrived).model_copy(update={"headers": headers})
        return self


class Link(ABC):
    """A link knows how long a scheme's frames are and which pilots they have, and no more of it."""

    channel: "ChannelSource | None" = None
    """The simulated channel, if there is one. The server may take its long-run means from it."""

    def __init__(self, config: Config) -> None:
        self._config, self._framing = config, Framing(config)

    def attach(
        self, task: "Job | None", scheme: Scheme, size: int, layers: Sequence[Layer]
    ) -> None:
        """Wait until the devices are there. Without a task they are handed their gradients.

        size, layers: of a device's update. The scheme knows them only as they are compressed.
        """
        self._scheme, self._size, self._layers = scheme, size, list(layers)

    def sound(self, round: int, devices: list[int], ledger: Ledger) -> FrameRecord | None:
        """A frame of these devices' pilots alone. None if nobody was heard."""
        return self._send(Manifest(round=round, devices=devices), None, ledger)

    def draw_channel(self, round: int) -> None:  # noqa: B027
        """Call the channel model now, if it runs here, so that no thread of `carry` has to."""

    def carry(self, blocks: Iterable[Block], ledger: Ledger) -> Iterator[Delivery]:
        """Have each block encoded and sent. A device that misses one of its frames is not in it."""
        for delivery in map(Delivery, blocks):
            for manifest in self._manifests(delivery.block):
                if delivery.arrived:
                    delivery.add(self._send(manifest.only(delivery.arrived), delivery, ledger))
            yield delivery.completed()

    @abstractmethod
    def prepare(self, request: Compute, ledger: Ledger) -> list[Ready]:
        """Have the devices get their gradients ready."""

    @abstractmethod
    def true_mean(self, shares: Mapping[int, float]) -> np.ndarray | None:
        """For the scorer: these devices' weighted mean, from before their compression."""

    @abstractmethod
    def state(self, receipt: Save) -> Arrays:
        """Tell the devices what arrived in the round, and return what a checkpoint has to hold."""

    @abstractmethod
    def restore(self, state: Arrays) -> None:
        """Go on from a checkpoint."""

    def provenance(self) -> dict[str, Any]:
        """What is real in this link, and what is simulated."""
        return provenance(self._config, [])

    def close(self) -> None:  # noqa: B027
        """Stop whatever was started."""

    @abstractmethod
    def _send(
        self, manifest: Manifest, delivery: Delivery | None, ledger: Ledger
    ) -> FrameRecord | None:
        """One frame of the delivery's block, or a sounding. Fills in the headers and the truth."""

    def _manifests(self, block: Block) -> Iterator[Manifest]:
        place = {"round": block.round, "start": block.start, "entries": block.entries}
        pilots = piloting(self._config, self._scheme)
        pieces = self._framing.pieces(self._scheme.resources(block.entries))
        for part, (_, count) in enumerate(pieces):
            symbols = self._framing.data_symbols(count)
            yield Manifest(
                **place, devices=block.devices, part=part, symbols=symbols, pilots=pilots
            )


def piloting(config: Config, scheme: Scheme) -> Piloting:
    """What a scheme's frames carry beside their data, on this link."""
    if config.free_running:  # the synchroniser follows each device by its pilots
        return "each"
    if scheme.channel_at_devices and scheme.pilots == "none":
        return "sounding"
    return scheme.pilots
