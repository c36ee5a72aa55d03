"""`airgrad emulate`: serve a bench of emulated Plutos until interrupted."""

import argparse
import threading

from testbed.commands.options import add_set_argument

HELP = "Serve a bench of emulated Plutos on loopback ports."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        nargs="?",
        default="pluto-emulated",
        metavar="CONFIG",
        help="a YAML file or a preset (default: %(default)s); radios that it lists at loopback "
        "addresses are served there, and the others on free ports",
    )
    add_set_argument(parser, "impairments.snr_db=20")


def main(args: argparse.Namespace) -> int:
    from threadpoolctl import threadpool_limits

    from testbed.config import load_config
    from testbed.radios.driver import driver_of

    config = load_config(args.config, args.set)
    with threadpool_limits(1), driver_of(config).emulate(config, standalone=True) as bench:
        radio = bench.radio
        print("# Emulated Plutos, until Ctrl-C. This section points a configuration at them.")
        print("radio:\n  emulate: false\n  transmitters:")
        for uri in radio.transmitters:
            print(f"    - {uri}")
        print("  receivers:")
        for receiver in radio.receivers:
            print(f'    - {{uri: "{receiver.uri}", channels: {receiver.channels}}}')
        print(flush=True)
        threading.Event().wait()
    return 0
