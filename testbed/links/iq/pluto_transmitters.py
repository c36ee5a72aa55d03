"""The Plutos that a node's devices send through."""

import contextlib
import secrets
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from testbed.config import Config
from testbed.net.messages import Json, Sent, StreamReport
from testbed.radios import Late, PlutoTransmitter, RadioLost
from testbed.radios.stream import streaming
from testbed.radios.transmitter import Queued
from testbed.setup.roster import transmitter_of


class PlutoTransmitters:
    """They stream while this is entered. A node of simulated devices has none."""

    def __init__(self, config: Config, devices: Sequence[int]) -> None:
        self._numbers = {device: transmitter_of(config, device) for device in devices}
        self._radios = {
            number: PlutoTransmitter(config.radio.transmitters[number], config.radio)
            for number in sorted(set(self._numbers.values()))
        }
        self._life = secrets.token_hex(4)  # a restarted node counts samples and epochs from 0
        self._reported: dict[int, int] = {}
        self._queued: dict[int, dict[int, Queued]] = {}  # by the burst's ticket and the device
        self._open = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._open.enter_context(streaming(list(self._radios.values())))
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    def identities(self) -> list[Json]:
        """What each radio says of itself."""
        return [
            {"role": f"transmitter {number}", **radio.identity}
            for number, radio in self._radios.items()
        ]

    def report(self) -> list[StreamReport]:
        """Where the sample counts stand. The next bursts are planned from this."""
        reports = []
        self._queued.clear()  # counts are asked for only when no burst is waited for
        for number, radio in self._radios.items():
            radio.check()
            self._reported[number] = epoch = radio.epoch
            if radio.connected:
                count, uncertainty = radio.now()
                reports.append(
                    StreamReport(
                        transmitter=number,
                        epoch=f"{self._life}-{epoch}",
                        count=count,
                        uncertainty=uncertainty,
                    )
                )
        return reports

    def queue(self, ticket: int, bursts: Mapping[int, tuple[int, np.ndarray]]) -> Sent:
        """Hand each device's (first count, samples) to its radio, and do not wait for the air."""
        queued = self._queued[ticket] = {}
        late, spares = [], []
        for device, (first, samples) in bursts.items():
            number = self._numbers[device]
            radio = self._radios[number]
            try:
                queued[device] = radio.queue(first, samples, self._reported[number])
            except Late:
                late.append(device)
            except RadioLost:
                continue  # the stream has logged it, and the next report shows it
            if radio.epoch == self._reported[number]:
                spares.append(first - radio.count)
        return Sent(devices=list(queued), late=late, spare_samples=min(spares, default=None))

    def confirm(self, ticket: int, devices: Sequence[int]) -> Sent:
        """Wait until the radios have all of that burst. One that slipped meanwhile withholds it."""
        queued, sent = self._queued.pop(ticket, {}), []
        for device in queued.keys() & set(devices):
            with contextlib.suppress(RadioLost):
                self._radios[self._numbers[device]].wait(queued[device])
                sent.append(device)
        return Sent(devices=sorted(sent))
