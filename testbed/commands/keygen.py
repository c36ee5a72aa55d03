"""`airgrad keygen`: the keys that sockets off loopback need."""

import argparse
import os
from pathlib import Path

HELP = "Write the keys that `airgrad server` and `airgrad device` need between hosts."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        default="~/.airgrad/keys",
        metavar="DIR",
        help="where to write them (default: %(default)s)",
    )


def main(args: argparse.Namespace) -> int:
    from testbed.net import keys

    folder = Path(os.path.expanduser(args.folder))
    keys.generate(folder)
    print(
        f"Wrote the keys to {folder}. On each host, set network.keys to their folder.\n"
        f"The server needs {' and '.join(keys.SERVER_FILES)}.\n"
        f"A device needs {' and '.join(keys.DEVICE_FILES)}."
    )
    return 0
