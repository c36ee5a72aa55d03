"""`airgrad device`: the transmitting end, on a host of its own."""

import argparse
import contextlib
import logging

from testbed.config import load_config
from testbed.errors import InputError

log = logging.getLogger("testbed")


def main(args: argparse.Namespace) -> None:
    config = load_config(args.config, args.overrides)

    from testbed.links.iq import node
    from testbed.links.iq.launch import Launch
    from testbed.net.sockets import Spoke, public_access
    from testbed.setup.roster import name_devices, remote_devices

    if config.link == "model" or config.on_emulator:
        raise InputError(
            "link: model and radio.emulate: true run on one host; use `airgrad run`, or give the "
            "server and the devices link: zmq, or link: pluto with the radios' URIs"
        )
    devices, access = remote_devices(config, args.id), public_access(config)
    launch = Launch(
        role="node", config=config, access=access, port=config.network.port, devices=devices
    )
    log.addHandler(logging.StreamHandler())
    for warning in config.warnings():
        log.warning("Warning: %s", warning)
    print(f"Starting {name_devices(devices)} for {access.host}:{launch.port}.", flush=True)
    with contextlib.closing(Spoke(access, launch.port)) as server:
        node.run(launch, server, config.network.join_timeout_s)
    print("The server has ended the run.")
