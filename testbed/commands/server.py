"""`airgrad server`: `airgrad run` for devices that are started on other hosts."""

import argparse
import logging

from testbed.commands import run

HELP = "Receive and train, with devices that `airgrad device` starts on other hosts."

add_arguments = run.add_arguments


def main(args: argparse.Namespace) -> int:
    joins = logging.getLogger("testbed.links.iq.supervisor")
    joins.addHandler(logging.StreamHandler())
    joins.setLevel(logging.INFO)
    return run.main(args, listen=True)
