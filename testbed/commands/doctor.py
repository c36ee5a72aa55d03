"""`airgrad doctor`: check every radio of a configuration, and say how to mend what is wrong."""

import argparse
from pathlib import Path

from testbed.commands.options import add_set_argument
from testbed.errors import InputError

HELP = "Check the radios of a configuration. This transmits test signals."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a YAML file or a preset with link: pluto")
    add_set_argument(parser, "radio.rx_gain_db=40")
    parser.add_argument(
        "--radio",
        action="append",
        default=[],
        metavar="URI",
        help="check only this radio, for a host that cannot reach them all; may be repeated",
    )
    parser.add_argument(
        "--twin",
        type=Path,
        metavar="FILE",
        help="write a configuration that puts what was measured into the emulator, and the "
        "channels beside it",
    )


def main(args: argparse.Namespace) -> int:
    from testbed.config import load_config
    from testbed.radios.driver import driver_of

    config = load_config(args.config, args.set)
    driver = driver_of(config)
    listed = {*config.radio.transmitters, *(radio.uri for radio in config.radio.receivers)}
    for uri in args.radio:
        if config.radio.emulate or uri not in listed:
            raise InputError(
                f"--radio is {uri}, which this configuration does not open; "
                "give a URI from radio.transmitters or radio.receivers, with radio.emulate: false"
            )
    if args.twin and args.radio:
        raise InputError("--twin needs every radio to be measured; leave out --radio")
    return 0 if driver.run_doctor(config, args.radio, args.twin) else 1
