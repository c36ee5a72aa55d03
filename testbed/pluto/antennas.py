"""The receiving Plutos."""

import contextlib
import time
from collections.abc import Sequence

import numpy as np

from dsp.sync import Synchroniser
from testbed.config import Config
from testbed.errors import RunError
from testbed.net.messages import Collect, Manifest, StreamReport
from testbed.net.patience import Patience
from testbed.pluto.rx_stream import PlutoReceiver
from testbed.pluto.stream import StreamGroup
from testbed.radios.driver import Antennas, Captures, Windows
from testbed.radios.errors import RadioLost

_POLL_S = 0.1


class PlutoAntennas(StreamGroup[PlutoReceiver], Antennas):
    """The `Antennas` of a bench of Plutos. The first radio's sample count is the reference."""

    real_time = True

    def __init__(self, config: Config) -> None:
        radios = [PlutoReceiver(rx.uri, rx.channels, config.radio) for rx in config.radio.receivers]
        super().__init__("receiver", dict(enumerate(radios)))
        self._config = config
        self._radio_epochs: dict[int, int] = {}
        self._registered: dict[int, tuple[str, int, int]] = {}  # epoch, offset and its error

    def register_streams(self, sync: Synchroniser, streams: Sequence[StreamReport]) -> set[int]:
        """Compare the counts of the streams that are new, or have slipped, with the reference."""
        for radio in self._radios.values():
            radio.check()
        age = round(self._await_reference() * self._config.radio.sample_rate_hz)
        reference = self._radios[0]
        if self._radio_epochs.get(0) != reference.epoch:  # then every offset is void
            self._radio_epochs, self._registered = {0: reference.epoch}, {}
        now, error = reference.now()
        for number, radio in self._radios.items():
            if self._radio_epochs.get(number) != radio.epoch:
                self._radio_epochs[number] = radio.epoch
                count, uncertainty = radio.now()
                sync.set_radio_coarse_offset(number, count - now, uncertainty + error)
        for stream in streams:
            self._register(sync, stream, stream.count + age - now, stream.uncertainty + error)
        return {stream.transmitter for stream in streams}

    def now(self) -> int:
        """The reference count that has been fetched. A backlog counts as latency."""
        return self._radios[0].count

    def arm(self, windows: Windows) -> None:
        for radio, window in zip(self._radios.values(), windows, strict=True):
            radio.arm(*window)

    def disarm(self, windows: Windows) -> None:
        for radio, window in zip(self._radios.values(), windows, strict=True):
            radio.disarm(*window)

    def capture(self, manifest: Manifest, request: Collect, windows: Windows) -> Captures:
        """Wait for the armed windows. One with a gap in it, or before it, is withheld."""
        samples: list[np.ndarray | None] = []
        late = False
        for number, (radio, window) in enumerate(zip(self._radios.values(), windows, strict=True)):
            samples.append(None)
            with contextlib.suppress(RadioLost):
                capture = radio.capture(*window)
                if radio.epoch == self._radio_epochs[number]:
                    samples[-1] = capture
                    late |= capture is None
        epochs = self._radio_epochs
        slipped = [n for n, radio in self._radios.items() if radio.epoch != epochs[n]]
        return Captures(samples, late, slipped)

    def _register(self, sync: Synchroniser, stream: StreamReport, offset: int, error: int) -> None:
        """Tell `sync` where to look for a transmitter that is new, or lost and not where it was."""
        number = stream.transmitter
        epoch, before, searched = self._registered.get(number, (None, 0, 0))
        if epoch == stream.epoch:
            # One of the two reports was held up on its way, or the radio slipped without a word.
            moved = abs(offset - before)
            if moved <= searched or sync.clock_ppm(number) is not None:
                return
            widest = round(self._config.sync.max_search_s * self._config.radio.sample_rate_hz)
            error += min(moved, widest)
        self._registered[number] = (stream.epoch, offset, error)
        sync.set_coarse_offset(number, offset, error)

    def _await_reference(self) -> float:
        """Nothing can be scheduled without the reference. Returns the seconds spent waiting."""
        reference, patience_s = self._radios[0], self._config.network.timeout_s
        began, patience = time.monotonic(), Patience(patience_s)
        while not reference.connected:
            reference.check()
            if patience.over:
                raise RunError(
                    f"the first receiving radio, {reference.uri}, has been away for "
                    f"{patience_s:g} s; check its cable, then go on with --resume"
                )
            time.sleep(_POLL_S)
        return time.monotonic() - began
