import contextlib
import socket

import pytest

from testbed.config import load_config
from testbed.gnuradio.bridge import Bridge


@pytest.fixture
def ports():
    """Free loopback ports for `watch`, `transmit` and `receive`."""
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        numbers = [each.getsockname()[1] for each in held]
    return dict(zip(("watch", "transmit", "receive"), numbers, strict=True))


@pytest.fixture
def open_bridge(ports):
    """Makes a Bridge for 3 devices and 2 antennas, which watches or else stands in for the air."""
    with contextlib.ExitStack() as stack:

        def open_bridge(watch=False, **settings):
            used = {
                f"{name}_port": port for name, port in ports.items() if (name == "watch") == watch
            }
            config = load_config({"devices": 3, "antennas": 2, "gnuradio": used | settings})
            return stack.enter_context(contextlib.closing(Bridge(config)))

        yield open_bridge
