"""The Plutos that a node's devices send through."""

import contextlib
import secrets
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np

from testbed.config import Config
from testbed.net.messages import Json, Sent, StreamReport
from testbed.radios import Late, PlutoTransmitter, RadioLost
from testbed.radios.stream import streaming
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
        self._senders = ThreadPoolExecutor(max(1, len(self._radios)))

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.callback(self._senders.shutdown)  # last: a send ends only when its radio does
            stack.enter_context(streaming(list(self._radios.values())))
            self._open = stack.pop_all()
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
        """Where the sample counts stand. The next burst is planned from this."""
        reports = []
        for number, radio in self._radios.items():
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

    def send(self, bursts: Mapping[int, tuple[int, np.ndarray]]) -> Sent:
        """Send each device's (first count, samples), unless its stream slipped since the report."""
        pending = {}
        for device, (first, samples) in bursts.items():
            number = self._numbers[device]
            radio, epoch = self._radios[number], self._reported[number]
            pending[device] = self._senders.submit(radio.send, first, samples, epoch)
        sent, late = [], []
        for device, outcome in pending.items():
            try:
                outcome.result()
                sent.append(device)
            except Late:
                late.append(device)
            except RadioLost:
                pass  # the stream has logged it, and the next report shows it
        return Sent(devices=sent, late=late)
