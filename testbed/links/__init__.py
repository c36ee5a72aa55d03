"""The ways in which symbols reach the server."""

from typing import TYPE_CHECKING

from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.config import Config
    from testbed.links.link import Link


def open_link(config: "Config", listen: bool, learning: bool) -> "Link":
    """Start the configuration's link. Each is imported only here, so the model needs no ZMQ."""
    if config.link == "model" or config.receiver == "perfect":
        if listen:
            raise InputError(
                f"link is {config.link} and receiver is {config.receiver}, so no device has "
                "anything to send; use `airgrad run`, or link: zmq or pluto with a real receiver"
            )
        from testbed.links.model import ModelLink

        return ModelLink(config)
    from testbed.links.iq.server import IqLink

    return IqLink(config, listen, learning)
