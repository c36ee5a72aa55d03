"""`airgrad server`: `airgrad run` for devices that are started on other hosts."""

import argparse
import logging

from testbed.commands import run


def main(args: argparse.Namespace) -> None:
    joins = logging.getLogger("testbed.links.iq.supervisor")
    joins.addHandler(logging.StreamHandler())
    joins.setLevel(logging.INFO)
    run.main(args, listen=True)
