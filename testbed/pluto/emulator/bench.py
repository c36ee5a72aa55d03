"""The whole bench in this process: the radios, their servers and the air between them."""

import contextlib
import ipaddress
import math
import threading
from typing import Self

from testbed.config.schema import Config
from testbed.errors import InputError, RunError
from testbed.pluto.emulator.chip import RX
from testbed.pluto.emulator.dma import RxDma
from testbed.pluto.emulator.iiod import Iiod
from testbed.pluto.emulator.medium import Medium
from testbed.pluto.emulator.pluto import EmulatedPluto
from testbed.pluto.emulator.sample_time import SampleTime
from testbed.pluto.emulator.wiring import Wiring, pointed_at, wiring_of
from testbed.radios.pauses import short_pauses

_IIOD_PORT = 30431
_TIDY_S = 0.5
_MEMORY_S = 1.0  # emissions stay this long, so that a burst's next buffer finds the one before


class Bench:
    """Serves the radios of `config` while it is entered; `.config` then points at them.

    With `listed_ports`, a radio that `config` lists at a loopback address is served there.
    """

    def __init__(self, config: Config, listed_ports: bool = False) -> None:
        radios = wiring_of(config)
        self._time = SampleTime(patient=not config.impairments.real_time)
        self._medium = Medium(config, radios)
        self._stop = threading.Event()
        self._closing = contextlib.ExitStack()
        self.servers: list[Iiod] = []
        for index, wiring in enumerate(radios):
            serial = f"emulated{index:04d}"
            pluto = EmulatedPluto(serial, wiring, self._time, self._medium, config.impairments)
            address = (listed_ports and _loopback_address(wiring)) or ("127.0.0.1", 0)
            try:
                self.servers.append(self._closing.enter_context(Iiod(pluto, address)))
            except (OSError, OverflowError) as error:
                self._closing.close()
                raise RunError(
                    f"cannot serve a radio on port {address[1]} of {address[0]}: {error}; "
                    "stop the emulator that holds it, or list another port"
                ) from error
        self.config = pointed_at(config, [server.uri for server in self.servers])

    def __enter__(self) -> Self:
        self._closing.enter_context(short_pauses())
        for server in self.servers:
            threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
            self._closing.callback(server.shutdown)
        threading.Thread(target=self._tidy, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for server in self.servers:
            server.unplug()
        self._closing.close()

    def server(self, uri: str) -> Iiod:
        """The server of the radio at `uri`."""
        for server in self.servers:
            if server.uri == uri:
                return server
        known = ", ".join(server.uri for server in self.servers)
        raise InputError(f"{uri} is not on this bench; use one of {known}")

    def _tidy(self) -> None:
        """Forget the emissions that no receiver can still ask for."""
        while not self._stop.wait(_TIDY_S):
            with self._time.lock:
                wanted_s = [(self._time.now() - _MEMORY_S, math.inf)]
                for server in self.servers:
                    if isinstance(dma := server.pluto.streams.get(RX), RxDma):
                        wanted_s += dma.unread_s()
                self._medium.forget(wanted_s)


def _loopback_address(wiring: Wiring) -> tuple[str, int] | None:
    """The IPv4 loopback address at which the configuration lists this radio, if it does."""
    host, _, port = (wiring.listed_as or "").removeprefix("ip:").partition(":")
    host = "127.0.0.1" if host == "localhost" else host
    try:
        loopback = ipaddress.IPv4Address(host).is_loopback
    except ValueError:
        return None
    return (host, int(port or _IIOD_PORT)) if loopback else None
