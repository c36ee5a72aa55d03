"""A node hosts devices: it computes their gradients, and sends their frames."""

import contextlib
import logging
from typing import TYPE_CHECKING

import numpy as np

from dsp.sync import burst
from testbed.links.iq.launch import Launch
from testbed.links.iq.pluto_transmitters import PlutoTransmitters
from testbed.links.iq.serving import noting, serve
from testbed.links.sender import Sender
from testbed.net.messages import (
    Burst,
    Clocks,
    Compute,
    Hello,
    Iq,
    Message,
    Report,
    Reveal,
    Save,
    Sent,
    State,
    Truth,
    Welcome,
)
from testbed.net.sockets import Spoke
from testbed.setup.roster import name_devices, real_devices, shared_settings

if TYPE_CHECKING:
    from testbed.setup.task import Task

_MESSAGE_BYTES = 1 << 26  # of samples for the air at a time, so that a node's memory is bounded

log = logging.getLogger(__name__)


def run(launch: Launch, server: Spoke, patience_s: float | None = None) -> None:
    """Serve until the run is over. The radios are silenced on every way out."""
    config, task = launch.config, None
    with noting() as new_notes, contextlib.ExitStack() as stack:
        if launch.learning:
            from testbed.setup.task import load_task

            task = load_task(config)
        # Only now: importing torch would starve the threads that feed the radios.
        real = [device for device in launch.devices if device in real_devices(config)]
        plutos = stack.enter_context(PlutoTransmitters(config, real))
        node = stack.enter_context(contextlib.closing(Node(launch, task, plutos)))
        hello = Hello(
            role="node",
            devices=launch.devices,
            settings=shared_settings(config, task.size if task else 0),
            radios=plutos.identities(),
        )
        serve(server, hello, node.answer, new_notes, patience_s)


class Node:
    """The same for every link but `model`: only where the samples go differs."""

    def __init__(self, launch: Launch, task: "Task | None", plutos: PlutoTransmitters) -> None:
        self._launch, self._plutos = launch, plutos
        self._sender = Sender(launch.config, launch.devices, task)
        self._format = self._sender.framing.format
        self._air: Spoke | None = None

    def answer(self, request: Message) -> Message | None:
        """Do what the server asks."""
        match request:
            case Welcome():
                self._sender.restore(request.state)
                if request.air_port and self._air is None:
                    self._air = Spoke(self._launch.access, request.air_port)
            case Compute():
                return self._sender.compute(request)
            case Report():
                return Clocks(streams=self._plutos.report())
            case Burst() if request.devices[0] in real_devices(self._launch.config):
                return self._plutos.send(self._corrected(request))
            case Burst():
                return self._to_air(request)
            case Reveal():
                gradients = self._sender.truth(request.start, request.entries, request.devices)
                return Truth(devices=request.devices, gradients=gradients)
            case Save():
                return State(arrays=self._sender.state())
        return None

    def close(self) -> None:
        """Leave the air."""
        if self._air:
            self._air.close()

    def _frames(self, request: Burst) -> np.ndarray:
        grids = self._sender.grids(request.start, request.entries, request.devices)
        return self._format.build(request.devices, grids)

    def _corrected(self, request: Burst) -> dict[int, tuple[int, np.ndarray]]:
        """For each device, its own count of the burst's first sample, and the samples."""
        frames = self._frames(request) if request.kind == "data" else [None] * len(request.devices)
        return {
            device: burst(self._format, request.kind, device, request.corrections[device], frame)
            for device, frame in zip(request.devices, frames, strict=True)
        }

    def _to_air(self, request: Burst) -> Sent:
        assert self._air
        length = self._format.length(self._sender.framing.data_symbols(request.entries))
        at_a_time, sent = max(1, _MESSAGE_BYTES // (8 * length)), []
        for at in range(0, len(request.devices), at_a_time):
            part = request.model_copy(update={"devices": request.devices[at : at + at_a_time]})
            reply = self._air.ask(self._iq(part), self._launch.config.network.timeout_s)
            if not isinstance(reply, Sent):
                log.warning("the air did not take the samples of %s", name_devices(part.devices))
                break
            sent += reply.devices
        return Sent(devices=sent)

    def _iq(self, request: Burst) -> Iq:
        if not request.corrections:
            return Iq(ticket=request.ticket, devices=request.devices, samples=self._frames(request))
        firsts, rows = zip(*self._corrected(request).values(), strict=True)
        samples = np.zeros((len(rows), max(map(len, rows))), np.complex64)
        for padded, row in zip(samples, rows, strict=True):
            padded[: len(row)] = row
        return Iq(
            ticket=request.ticket, devices=request.devices, samples=samples, firsts=list(firsts)
        )
