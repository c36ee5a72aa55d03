"""`airgrad doctor`: check every radio of a configuration, and say how to mend what is wrong."""

import argparse
import contextlib
from collections import Counter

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


def main(args: argparse.Namespace) -> int:
    from testbed.config import load_config

    config = load_config(args.config, args.set)
    if config.link != "pluto":
        raise InputError(
            f"link is {config.link}, which uses no radios; give a configuration with link: pluto, "
            "or try `airgrad doctor pluto-emulated`"
        )
    listed = {*config.radio.transmitters, *(radio.uri for radio in config.radio.receivers)}
    for uri in args.radio:
        if config.radio.emulate or uri not in listed:
            raise InputError(
                f"--radio is {uri}, which this configuration does not open; "
                "give a URI from radio.transmitters or radio.receivers, with radio.emulate: false"
            )

    from testbed.emulator import start_bench
    from testbed.radios.doctor import examine
    from testbed.radios.library import versions

    print(versions())
    for warning in config.warnings():
        print(f"warning: {warning}")
    tally: Counter[str] = Counter()
    with contextlib.ExitStack() as stack:
        if config.radio.emulate:
            config = stack.enter_context(start_bench(config)).config
        for found in stack.enter_context(contextlib.closing(examine(config, args.radio))):
            tally[found.status] += 1
            print(f"{found.status:5} {found.subject:22} {found.check:9} {found.text}", flush=True)
            if found.remedy:
                print(f"{'':5} -> {found.remedy}")
    print(f"{tally['ok']} passed, {tally['warn']} with a warning, {tally['FAIL']} failed")
    return 1 if tally["FAIL"] else 0
