"""The `gnuradio` section."""

from ipaddress import IPv4Address
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from testbed.config.fields import Seconds, Section
from testbed.config.problems import Conflict

Port = Annotated[int, Field(ge=1, le=65535)]


class GnuRadio(Section):
    """IQ streams to and from the ZMQ blocks of a GNU Radio flowgraph."""

    watch_port: Port | None = None
    """Send a copy of the antennas' samples from this port."""
    transmit_port: Port | None = None
    """Send the devices' samples from this port, in place of the simulated air."""
    receive_port: Port | None = None
    """The port of the flowgraph's sink, which returns the antennas' samples."""
    pattern: Literal["push", "pub"] = "push"
    """Whether the flowgraph's blocks are PUSH and PULL, or PUB and SUB."""
    pass_tags: bool = False
    """The same as `pass_tags` of the flowgraph's blocks."""
    live: bool = False
    """The flowgraph's output runs by itself, as a radio's does."""
    max_delay_samples: int = Field(2048, ge=1, le=1 << 23)
    """The most by which the flowgraph delays a frame, or holds samples back."""
    timeout_s: Seconds = Field(30.0, gt=0, le=86400)
    """How long to wait for it."""
    host: str = "127.0.0.1"
    """The IPv4 address on which airgrad's ports listen."""
    flowgraph_host: str = "127.0.0.1"
    """The IPv4 address of `receive_port`."""

    @property
    def replaces_air(self) -> bool:
        """Whether the frames go through the flowgraph."""
        return self.transmit_port is not None

    @property
    def enabled(self) -> bool:
        """Whether there is any stream."""
        return self.replaces_air or self.watch_port is not None

    def check_link(self, link: str, csi: str, impaired: bool) -> None:
        """ValueError unless the rest of the configuration has samples to share."""
        key = "gnuradio.transmit_port" if self.replaces_air else "gnuradio.watch_port"
        if self.enabled and link != "zmq":
            raise Conflict(f"{key} link", f"{key} is set, but link is {link}; set link: zmq")
        if self.replaces_air and csi == "perfect":
            raise Conflict(
                f"{key} csi",
                f"{key} is set, so only the flowgraph knows the channel; set csi: pilots",
            )
        if self.replaces_air and impaired:
            raise Conflict(
                f"{key} impairments.enabled",
                f"{key} is set, so there is no simulated air to impair; "
                "set impairments.enabled: false",
            )

    @field_validator("host", "flowgraph_host")
    @classmethod
    def _numeric(cls, host: str) -> str:
        try:
            return str(IPv4Address("127.0.0.1" if host.lower() == "localhost" else host))
        except ValueError:
            raise ValueError("give an IPv4 address such as 127.0.0.1, without a port") from None

    @model_validator(mode="after")
    def _whole_path(self) -> Self:
        if (self.transmit_port is None) != (self.receive_port is None):
            given, missing = (
                ("transmit", "receive") if self.replaces_air else ("receive", "transmit")
            )
            raise Conflict(
                f"{given}_port",
                f"{given}_port is set, but a flowgraph that stands in for the air needs "
                f"{missing}_port too; to look at the antennas, set watch_port alone",
            )
        ports = [self.watch_port, self.transmit_port]
        ports += [self.receive_port] if self.flowgraph_host == self.host else []
        if shared := [port for port in ports if port and ports.count(port) > 1]:
            raise Conflict(
                "watch_port transmit_port receive_port",
                f"watch_port, transmit_port and receive_port share {shared[0]}; give each its own",
            )
        if self.replaces_air and self.pattern == "pub" and not self.pass_tags:
            raise Conflict(
                "pattern pass_tags",
                "pattern is pub, whose sink drops samples silently unless they are numbered; "
                "set pass_tags: true here and in the flowgraph, or use pattern: push",
            )
        return self
