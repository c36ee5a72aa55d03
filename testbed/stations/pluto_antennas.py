"""The receiving Plutos."""

import contextlib
import time
from collections.abc import Sequence
from typing import Self

import numpy as np

from dsp.sync import Synchroniser
from testbed.config import Config
from testbed.errors import RunError
from testbed.net.messages import Collect, Json, Manifest, StreamReport
from testbed.radios import PlutoReceiver, RadioLost
from testbed.stations.antennas import Captures, Windows

_POLL_S = 0.1


class PlutoAntennas:
    """They stream while this is entered. The first one's sample count is the reference."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._radios = [
            PlutoReceiver(radio.uri, radio.channels, config.radio)
            for radio in config.radio.receivers
        ]
        self._radio_epochs: dict[int, int] = {}
        self._transmitter_epochs: dict[int, str] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            for radio in self._radios:
                stack.enter_context(radio)
            self._open = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    def identities(self) -> list[Json]:
        """What each radio says of itself."""
        return [
            {"role": f"receiver {number}", **radio.identity}
            for number, radio in enumerate(self._radios)
        ]

    def survey(self, sync: Synchroniser, streams: Sequence[StreamReport]) -> set[int]:
        """Compare the counts of the streams that are new, or have slipped, with the reference."""
        waited = self._await_reference()
        reference = self._radios[0]
        if self._radio_epochs.get(0) != reference.epoch:  # then every offset is void
            self._radio_epochs, self._transmitter_epochs = {0: reference.epoch}, {}
        now, doubt = reference.now()
        for number, radio in enumerate(self._radios):
            if self._radio_epochs.get(number) != radio.epoch:
                self._radio_epochs[number] = radio.epoch
                count, uncertainty = radio.now()
                sync.forget_radio(number, count - now, uncertainty + doubt)
        for stream in streams:
            if self._transmitter_epochs.get(stream.transmitter) != stream.epoch:
                sync.forget(stream.transmitter, stream.count - now, stream.uncertainty + doubt)
                if not waited:  # otherwise the report is old, and the next one has to count
                    self._transmitter_epochs[stream.transmitter] = stream.epoch
        return {stream.transmitter for stream in streams}

    def now(self) -> int:
        """The reference count."""
        return self._radios[0].now().sample

    def arm(self, windows: Windows) -> None:
        """Keep these windows when they come."""
        for radio, window in zip(self._radios, windows, strict=True):
            radio.arm(*window)

    def capture(self, manifest: Manifest, request: Collect, windows: Windows) -> Captures:
        """Wait for the armed windows. One with a gap in it, or before it, is withheld."""
        samples: list[np.ndarray | None] = []
        late = False
        for number, (radio, window) in enumerate(zip(self._radios, windows, strict=True)):
            samples.append(None)
            with contextlib.suppress(RadioLost):
                capture = radio.capture(*window)
                if radio.epoch == self._radio_epochs[number]:
                    samples[-1] = capture.samples if capture.intact else None
                    late |= not capture.intact
        return Captures(samples, late)

    def _await_reference(self) -> bool:
        """Nothing can be scheduled without the reference. Returns whether it had to be awaited."""
        reference, patience_s = self._radios[0], self._config.network.timeout_s
        deadline, waited = time.monotonic() + patience_s, False
        while not reference.connected:
            if time.monotonic() > deadline:
                raise RunError(
                    f"the first receiving radio, {reference.uri}, has been away for "
                    f"{patience_s:g} s; check its cable, then go on with --resume"
                )
            time.sleep(_POLL_S)
            waited = True
        return waited
