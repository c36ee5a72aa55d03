"""`airgrad run`: train over the air, and say how it went."""

import argparse
import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.commands.options import add_data_argument, add_set_argument, overrides_of

if TYPE_CHECKING:
    from testbed.config import Config

HELP = "Train a model, with every gradient sent over the air."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        nargs="?",
        metavar="CONFIG",
        help="a YAML file or a preset's name (default: loopback; with --resume, the run's own)",
    )
    add_set_argument(parser, "devices=8 or channel.noise_power=0.1")
    add_data_argument(parser)
    parser.add_argument(
        "--out", metavar="DIR", help="the run folder (default: runs/CONFIG-DATE-TIME)"
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on with the run in --out, or else with the latest one in runs/",
    )
    parser.add_argument(
        "--record", action="store_true", help="keep the received IQ samples, for `airgrad replay`"
    )
    parser.add_argument(
        "--live", action="store_true", help="serve a page on 127.0.0.1 that follows the run"
    )
    parser.add_argument("--live-port", type=int, metavar="PORT", help="--live, on this port")


def main(args: argparse.Namespace, *, listen: bool = False) -> int:
    # Read when BLAS is loaded. Its threads would only be started to be pinned.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    config, out = _experiment(args)

    from testbed.report.live import following
    from testbed.runs.summary import summary
    from testbed.training import train

    page = following(out, args.live_port) if args.live or args.live_port is not None else None
    try:
        with page or contextlib.nullcontext():
            train(config, out, resume=args.resume, record=args.record, progress=True, listen=listen)
    finally:
        if args.out is None:
            with contextlib.suppress(OSError):  # goes only if the run never began
                out.rmdir()
    print(summary(config, out))
    return 0


def _experiment(args: argparse.Namespace) -> tuple["Config", Path]:
    """The configuration and the folder that the arguments mean."""
    from testbed.config import load_config
    from testbed.config.presets import DEFAULT
    from testbed.runs import contents, resuming

    overrides = overrides_of(args)
    out = None if args.out is None else Path(os.path.expanduser(args.out))
    if args.resume and args.config is None:
        out = out or resuming.latest_run()
        if os.path.isfile(out / contents.META):
            return load_config(resuming.stored_config(out), overrides), out
    config = load_config(args.config, overrides)
    if out is None and args.resume:
        out = resuming.latest_run(config)
    return config, out or resuming.new_run(Path(args.config or DEFAULT).stem)
