"""The options with which several commands change a configuration."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from testbed.config.document import Document


def add_set_argument(parser: argparse.ArgumentParser, example: str) -> None:
    """The option `--set KEY=VALUE`, which may be repeated. It fills the list `args.set`."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"override a key, such as {example}; may be repeated",
    )


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    """The option `--data DIR`."""
    parser.add_argument("--data", metavar="DIR", help="the folder that holds the data set")


def overrides_of(args: argparse.Namespace) -> list["str | Document"]:
    """Each `--set` and then `--data`, as `load_config` takes them."""
    from testbed.config.document import Document, Place

    overrides: list[str | Document] = list(args.set)
    if args.data is not None:
        overrides.append(Document({"data": args.data}, {(): Place("--data")}))
    return overrides
