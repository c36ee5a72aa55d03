"""The receiver process, which brings each frame's samples in. The server decodes them.

It knows its samples and what the server tells it, and nothing else.
"""

import contextlib
import json
from typing import Protocol

import numpy as np

from testbed.links.iq.antennas import AirAntennas
from testbed.links.iq.free_running import FreeRunningReception
from testbed.links.iq.launch import Launch
from testbed.links.iq.serving import noting, serve
from testbed.net.messages import (
    Burst,
    Collect,
    Collected,
    FrameRecord,
    Hello,
    Json,
    Message,
    Save,
    Schedule,
    State,
    Welcome,
)
from testbed.net.sockets import Spoke
from testbed.radios.driver import Antennas, driver_of


class Reception(Protocol):
    """Gets a frame's samples in, over as many bursts as it takes."""

    def schedule(self, request: Schedule) -> Burst:
        """What is to be sent next."""

    def collect(self, request: Collect) -> Collected:
        """Take the oldest burst in. Once `done`, `record` holds the frame if anyone was heard."""

    def state(self) -> Json:
        """What a checkpoint has to hold."""

    def restore(self, state: Json) -> None:
        """Go on from a checkpoint."""


def run(launch: Launch, server: Spoke) -> None:
    """Serve until the run is over."""
    config = launch.config
    with noting() as new_notes, contextlib.ExitStack() as stack:
        air = stack.enter_context(contextlib.closing(AirAntennas(config, launch.access)))
        antennas: Antennas = air
        if config.on_radios:
            antennas = stack.enter_context(driver_of(config).open_antennas(config))
        reception: Reception = OneBurst(air)
        if config.free_running:
            reception = FreeRunningReception(config, antennas, air)
        hello = Hello(role="receiver", radios=antennas.identities())
        serve(server, hello, Receiver(reception, air).answer, new_notes)


class Receiver:
    """Answers the server with what its reception brings in."""

    def __init__(self, reception: Reception, air: AirAntennas) -> None:
        self._reception, self._air = reception, air

    def answer(self, request: Message) -> Message | None:
        """Do what the server asks."""
        match request:
            case Welcome():
                if request.air_port:
                    self._air.connect(request.air_port)
                if "sync" in request.state:
                    self._reception.restore(json.loads(request.state["sync"].tobytes()))
            case Schedule():
                return self._reception.schedule(request)
            case Collect():
                return self._collect(request)
            case Save():
                text = json.dumps(self._reception.state()).encode()
                return State(arrays={"sync": np.frombuffer(text, np.uint8)})
        return None

    def _collect(self, request: Collect) -> Collected:
        collected = self._reception.collect(request)
        dropped, air_s = self._air.settle()
        seconds = collected.seconds | ({"air": air_s} if air_s else {})
        return collected.model_copy(update={"dropped": dropped, "seconds": seconds})


class OneBurst:
    """Where all devices share a clock, a frame is one burst."""

    def __init__(self, air: AirAntennas) -> None:
        self._air = air

    def schedule(self, request: Schedule) -> Burst:
        """Everybody's frame."""
        self._manifest = manifest = request.manifest
        return Burst(manifest=manifest, devices=manifest.devices, last=True)

    def collect(self, request: Collect) -> Collected:
        """The frame as the antennas heard it."""
        heard = self._air.listen(self._manifest, request)
        arrived = self._manifest.only(set(request.devices) - set(heard.missing))
        if not arrived.devices:
            return Collected(done=True)
        record = FrameRecord(
            manifest=arrived,
            domain="time",
            samples=heard.captures[0],
            latest_start=heard.latest_start,
            known=heard.known,
        )
        return Collected(
            done=True, record=record, airtime_samples=self._air.framing.length(arrived)
        )

    def state(self) -> Json:
        """Nothing lasts from one frame to the next."""
        return {}

    def restore(self, state: Json) -> None:
        """Nothing lasts from one frame to the next."""
