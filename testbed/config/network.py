"""The `network` section."""

from pydantic import Field

from testbed.config.fields import Seconds, Section, UserPath


class Network(Section):
    """Processes and sockets. Nothing here changes a result, unless a device misses a deadline."""

    nodes: int | None = Field(None, ge=1, le=256)
    """Processes that host the simulated devices. By default one for two cores."""
    threads: int | None = Field(None, ge=1, le=1024)
    """Threads for local training, testing, the `model` link and the receiver. By default one a
    core."""
    timeout_s: Seconds = Field(60.0, gt=0, le=1e6)
    """A device that takes longer to answer is left out of the round."""
    join_timeout_s: Seconds = Field(300.0, gt=0, le=1e6)
    """How long processes wait for each other to start, and the server for a frame to be decoded."""
    score: bool = True
    """Send true symbols to the scorer on a side path. Without them NMSE is null."""
    host: str = "127.0.0.1"
    """The address of `airgrad server`. Off loopback it needs `keys`."""
    port: int = Field(5757, ge=1, le=65534)
    """The port of `airgrad server`. A simulated air takes the next one."""
    keys: UserPath | None = None
    """The folder that `airgrad keygen` wrote."""
