"""`airgrad doctor`: check every radio of a configuration, and say how to mend what is wrong."""

import argparse
import contextlib
import logging
import shlex
from collections import Counter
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

    config = load_config(args.config, args.set)
    if not config.on_radios:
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
    if args.twin and args.radio:
        raise InputError("--twin needs every radio to be measured; leave out --radio")

    from testbed.emulator import start_bench
    from testbed.pluto.doctor.checks import examine
    from testbed.pluto.doctor.survey import Survey
    from testbed.pluto.doctor.twin import channels_path, check_free, write_twin
    from testbed.pluto.library import versions
    from testbed.radios.pauses import short_pauses

    if args.twin:
        check_free(args.twin)
    print(versions())
    for warning in config.warnings():
        print(f"warning: {warning}")
    tally: Counter[str] = Counter()
    survey = Survey()
    with contextlib.ExitStack() as stack:
        bench = stack.enter_context(start_bench(config)).config if config.radio.emulate else config
        # The findings sum up what the streams would log, on a bad bench many times a second.
        streams = logging.getLogger("testbed.pluto")
        stack.callback(streams.setLevel, streams.level)
        streams.setLevel(logging.ERROR)
        stack.enter_context(short_pauses())  # as in a run's processes
        for found in stack.enter_context(contextlib.closing(examine(bench, args.radio, survey))):
            tally[found.status] += 1
            print(f"{found.status:5} {found.subject:22} {found.check:11} {found.text}", flush=True)
            if found.remedy:
                print(f"{'':5} -> {found.remedy}")
    print(f"{tally['ok']} passed, {tally['warn']} with a warning, {tally['FAIL']} failed")
    if args.twin:
        write_twin(args.twin, config, survey)
        command = shlex.join(["airgrad", "run", str(args.twin)])
        print(f"Wrote {args.twin} and {channels_path(args.twin)}; try `{command}`")
    return 1 if tally["FAIL"] else 0
