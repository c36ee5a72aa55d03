"""`link: model`: y = Hx + z on each subcarrier, in one process."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dsp import payload
from dsp.convolve import mix
from dsp.seeds import complex_normal, stream
from receivers.kernels import threads
from testbed.config import Config
from testbed.links.decoding import Decoder
from testbed.links.link import Delivery, Ledger
from testbed.links.sender import Sender
from testbed.net.messages import (
    Arrays,
    Compute,
    Decoded,
    FrameRecord,
    Json,
    KnownChannel,
    Manifest,
    Ready,
)
from testbed.setup.channels import channel_source

if TYPE_CHECKING:
    from testbed.setup.task import Task


class ModelLink:
    """The paper's model. It also serves `receiver: perfect`, which needs no link at all."""

    _sender: Sender

    def __init__(self, config: Config) -> None:
        self._config = config
        self._channel = channel_source(config)
        self._perfect = config.receiver == "perfect"
        # Error-free gradients need no receiver, but choosing the best channels needs a sounding.
        self._decoder = Decoder(
            config.model_copy(update={"receiver": "mrc"}) if self._perfect else config
        )

    def attach(self, task: "Task | None", size: int) -> None:
        """Host all devices."""
        self._sender = Sender(self._config, range(self._config.devices), task)

    def prepare(self, request: Compute, ledger: Ledger) -> list[Ready]:
        """Have the devices get their gradients ready."""
        with ledger.stage("gradients"):
            return [self._sender.compute(request)]

    def carry(self, manifest: Manifest, ledger: Ledger, keep_record: bool) -> Delivery:
        """Send one frame, and decode it."""
        piece = (manifest.start, manifest.entries, manifest.devices)
        truth = {}
        if manifest.entries and self._config.network.score:
            truth = dict(zip(manifest.devices, self._sender.truth(*piece), strict=True))
        if self._perfect and manifest.entries:
            unit = payload.normalise(self._sender.truth(*piece), np.array(manifest.norms))
            exact = Decoded(devices=manifest.devices, gradients=unit, power=[], noise=0)
            return Delivery(exact, {})
        with ledger.stage("modulate"):
            grids = self._sender.grids(*piece)
        with ledger.stage("air"):
            record, h = self._propagate(manifest, grids)
        with threads.limited(self._config.network.threads):
            decoded = self._decoder.decode(record, h if record.known else None)
        ledger.book(decoded.seconds)
        ledger.airtime_samples += self._decoder.framing.format.length(grids.shape[1])
        return Delivery(decoded, truth, record)

    def state(self) -> Arrays:
        """What the devices carry from round to round."""
        return self._sender.state()

    def restore(self, state: Arrays) -> None:
        """Go on from a checkpoint."""
        self._sender.restore(state)

    def radios(self) -> list[Json]:
        """There are none."""
        return []

    def close(self) -> None:
        """Nothing was started."""

    def _propagate(self, manifest: Manifest, grids: np.ndarray) -> tuple[FrameRecord, np.ndarray]:
        config, frame = self._config, self._decoder.framing.format
        taps = self._channel.draw(manifest.round)[:, :, manifest.devices]
        h = frame.ofdm.response(taps)
        # The data's noise is drawn first, so that it is the same with and without pilots.
        rng = stream(config.seed, "noise", manifest.round, manifest.start, manifest.entries)

        def hear(sent: np.ndarray) -> np.ndarray:
            y = mix(sent, h)
            y += complex_normal(rng, y.shape, config.channel.noise_power)
            return y

        grid, known = hear(grids), None
        if config.csi == "perfect":
            known = KnownChannel(taps=taps, noise_power=config.channel.noise_power)
        else:
            blocks = [hear(self._pilots[manifest.devices]) for _ in range(frame.pilots.blocks)]
            grid = np.concatenate([blocks[0], grid, *blocks[1:]], axis=1)
        samples = grid.reshape(len(grid), -1)
        return FrameRecord(manifest=manifest, domain="subcarriers", samples=samples, known=known), h

    @cached_property
    def _pilots(self) -> np.ndarray:
        pilots = self._decoder.framing.format.pilots
        return np.stack([pilots.grid(device) for device in range(pilots.devices)])
