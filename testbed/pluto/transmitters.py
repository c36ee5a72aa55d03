"""The Plutos that a node's devices send through."""

import contextlib
import secrets
from collections.abc import Sequence

from testbed.config import Config
from testbed.net.messages import Sent, StreamReport
from testbed.pluto.stream import Segment, StreamGroup
from testbed.pluto.tx_stream import PlutoTransmitter
from testbed.radios.driver import Bursts
from testbed.radios.errors import Late, RadioLost
from testbed.setup.roster import transmitter_of


class PlutoTransmitters(StreamGroup[PlutoTransmitter]):
    """The `Transmitters` of a node. Devices that take turns may share one radio."""

    def __init__(self, config: Config, devices: Sequence[int]) -> None:
        self._numbers = {device: transmitter_of(config, device) for device in devices}
        radios = {
            number: PlutoTransmitter(config.radio.transmitters[number], config.radio)
            for number in sorted(set(self._numbers.values()))
        }
        super().__init__("transmitter", radios)
        self._life = secrets.token_hex(4)  # a restarted node counts samples and epochs from 0
        self._reported: dict[int, int] = {}
        self._queued: dict[int, dict[int, Segment]] = {}  # by the burst's ticket and the device

    def report(self) -> list[StreamReport]:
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

    def queue(self, ticket: int, bursts: Bursts) -> Sent:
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
        queued, sent = self._queued.pop(ticket, {}), []
        for device in queued.keys() & set(devices):
            with contextlib.suppress(RadioLost):
                self._radios[self._numbers[device]].wait(queued[device])
                sent.append(device)
        return Sent(devices=sorted(sent))
