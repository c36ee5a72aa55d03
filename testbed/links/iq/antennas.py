"""Where the receiver's samples come from, and the simulated antennas of the air process."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsp.sync import Synchroniser
from testbed.config import Config
from testbed.errors import RunError
from testbed.net.messages import Collect, Heard, Listen, Manifest, StreamReport
from testbed.net.sockets import Access, Spoke
from testbed.setup.framing import Framing
from testbed.setup.impairments import antennas_per_radio

Windows = Sequence[tuple[int, int]]  # (first count, samples) for each receiving radio


@dataclass(frozen=True)
class Captures:
    """What the receiving radios got of a burst."""

    samples: Sequence[np.ndarray | None]  # None for a radio that failed
    late: bool = False  # a window had begun before it was asked for
    slipped: Sequence[int] = ()  # the radios that have lost samples since the burst was planned


class Antennas(Protocol):
    """Receiving radios that share no clock with the transmitters."""

    def survey(self, sync: Synchroniser, streams: Sequence[StreamReport]) -> set[int]:
        """Tell `sync` of the streams that are new or have slipped. Returns the transmitters."""

    def now(self) -> int:
        """The first radio's sample count, or 0 if time passes only in bursts."""

    def arm(self, windows: Windows) -> None:
        """Keep these windows when they come."""

    def disarm(self, windows: Windows) -> None:
        """These windows will not be asked for."""

    def capture(self, manifest: Manifest, request: Collect, windows: Windows) -> Captures:
        """Wait for the armed windows."""


class AirAntennas:
    """The receiver's connection to the air process."""

    def __init__(self, config: Config, access: Access) -> None:
        self._config, self._access, self.framing = config, access, Framing(config)
        self._air: Spoke | None = None
        self._dropped: Counter[str] = Counter()
        self._seconds = 0.0

    def connect(self, port: int) -> None:
        """The air is at this port."""
        self._air = self._air or Spoke(self._access, port)

    def close(self) -> None:
        """Leave the air."""
        if self._air:
            self._air.close()

    def listen(self, manifest: Manifest, request: Collect, windows: Windows = ()) -> Heard:
        """What the antennas heard of a burst."""
        assert self._air
        listen = Listen(
            ticket=request.burst,
            manifest=manifest,
            devices=request.devices,
            windows=list(windows),
        )
        patience_s = self._config.network.join_timeout_s
        heard = self._air.ask(listen, patience_s)
        if not isinstance(heard, Heard):
            raise RunError(
                f"the air has sent no finite samples for {patience_s:g} s; "
                "if it is only slow, raise network.join_timeout_s"
            )
        self._dropped.update(heard.dropped)
        self._seconds += heard.seconds
        return heard

    def settle(self) -> tuple[dict[str, int], float]:
        """The messages that the air dropped, and the time that it spent, since the last call."""
        account = dict(self._dropped), self._seconds
        self._dropped, self._seconds = Counter(), 0.0
        return account

    def survey(self, sync: Synchroniser, streams: Sequence[StreamReport]) -> set[int]:
        """Simulated streams never slip. All that is known is how late they may have started."""
        config = self._config
        if not sync.state()["transmitters"]:
            uncertainty = config.impairments.start_delay_s * config.radio.sample_rate_hz
            for device in range(config.devices):
                sync.forget(device, 0, uncertainty)
            for radio in range(1, len(antennas_per_radio(config))):
                sync.forget_radio(radio, 0, uncertainty)
        return set(range(config.devices))

    def now(self) -> int:
        """Simulated time does not follow the wall clock, so a run repeats."""
        return 0

    def arm(self, windows: Windows) -> None:
        """The air can show any window afterwards."""

    def disarm(self, windows: Windows) -> None:
        """Nothing is kept."""

    def capture(self, manifest: Manifest, request: Collect, windows: Windows) -> Captures:
        """Each simulated radio's window."""
        return Captures(self.listen(manifest, request, windows).captures)
