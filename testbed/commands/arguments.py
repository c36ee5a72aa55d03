"""The commands and their options. Nothing that a command needs is imported to parse them."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from testbed.errors import WARNING

MAX_WORKERS = 1024
_SEED = "--seed is read as --seeds, the number of seeds; the first seed is --set seed=NUMBER"

AddCommand = Callable[[str, str], argparse.ArgumentParser]  # from its name and its help


def parse(top: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, by default the process's own. A stray one that names a key points to --set."""
    given = list(sys.argv[1:] if argv is None else argv)
    args, stray = top.parse_known_args(given, argparse.Namespace(own_process=argv is None))
    if not stray:
        if "seeds" in args and any(each.partition("=")[0] == "--seed" for each in given):
            print(f"{WARNING}{_SEED}", file=sys.stderr)  # argparse takes it for an abbreviation
        return args
    problem = f"unrecognized arguments: {' '.join(stray)}"
    if "set" not in args:
        top.error(problem)
    from testbed.config.hints import for_argument, suggestion

    # Not from `stray`: argparse takes the 10 of `--devices 10` for the configuration's name.
    after = given[given.index(stray[0]) + 1 :] if stray[0] in given else []
    has_value = stray[0].startswith("-") and after and not after[0].startswith("--")
    found = for_argument(stray[0], after[0] if has_value else None)
    general = "a key is given as --set KEY=VALUE, and `airgrad keys` lists the keys"
    top.error(f"{problem}; {suggestion(found, 'arguments') if found else general}")


def parser() -> argparse.ArgumentParser:
    """The whole command line. `args.command` is the name of the command that was given."""
    top = argparse.ArgumentParser(
        prog="airgrad",
        description="A testbed for federated learning over the air. Start with `airgrad run`.",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for add in (_add_run_commands, _add_sweep_commands, _add_lab_commands):
        add(lambda name, text: commands.add_parser(name, help=text, description=text))
    return top


def _add_run_commands(command: AddCommand) -> None:
    _add_training(command("run", "Train a model, with every gradient sent over the air."))

    keys = command("keys", "List the configuration's keys and the built-in parts, with meanings.")
    _add(keys, "word WORD", "only those that fit this word, such as snr or clients", nargs="*")

    replay = command("replay", "Decode a recorded run again, with its own receiver or another.")
    _add(replay, "run RUN", "a folder that `airgrad run --record` wrote", type=_path)
    _add_set(replay, "receiver=lmmse or scheme=mine:Scheme, the only two here")
    _add(replay, "--out DIR", "write the gradients to this new folder", type=_path)

    report = command(
        "report",
        "Write a self-contained HTML page for runs or a sweep, one plot, or a LaTeX table.",
    )
    _add(report, "runs FOLDER", "runs' folders, or the folder of one sweep", nargs="+", type=_path)
    _add(
        report,
        "--out FILE",
        "the page (default: FOLDER.html or comparison.html, here); "
        "a name in .pdf, .svg or .png gives one plot, as wide as a journal's column, "
        "and one in .tex a LaTeX table",
        type=_path,
        default=".",
    )
    plot = report.add_argument_group("one plot of a sweep")
    _add(plot, "--x KEY", "a key that varies, or round, airtime_s, energy or seconds")
    _add(plot, "--y METRIC", "a column of results.csv (default: accuracy, or else loss)")
    _add(plot, "--by KEY[,KEY]", "a curve for each value of these keys")
    _add(
        plot,
        "--where KEY=VALUE",
        "only the cells with this value, or with one of [A, B]; may be repeated",
        action="append",
    )
    _add(plot, "--against CURVE", "draw the differences from this curve, paired by seed")
    _add(
        plot,
        "--label OLD=NEW",
        "another name for a curve or a value, which may hold $mathematics$; may be repeated",
        action="append",
    )
    _add(plot, "--xlabel TEXT", "your own label for the x axis")
    _add(plot, "--ylabel TEXT", "your own label for the y axis")
    _add(plot, "--title TEXT", "a title above the plot")
    plot.add_argument(
        "--no-bands", action="store_const", const=True, help="leave out bands and error bars"
    )
    _add(
        report.add_argument_group("a LaTeX table, which also takes --where and --label"),
        "--target SCORE",
        "count rounds, airtime and energy up to this accuracy, such as 0.8, or this loss "
        "(default: near the best)",
    )

    inspect = command(
        "inspect", "Say what is understood of a channel file or a data set, and draw it."
    )
    _add(
        inspect,
        "path PATH",
        "a channel file, or a folder or pattern of them; or a data set: its file, its folder, "
        "its name or my_module:load",
        type=_path,
    )
    _add(inspect, "--axes ROLES", "a channel file's axes, such as snapshot,antenna,device,delay")
    _add(inspect, "--config CONFIG", "take the other keys from this file or preset")
    _add_set(inspect, "channel.bandwidth_hz=20e6 or learning.image_pixels=32")
    _add(
        inspect,
        "--out FILE",
        "the picture: .png, .pdf or .svg (default: %(default)s)",
        type=_path,
        default="inspect.png",
    )


def _add_sweep_commands(command: AddCommand) -> None:
    sweep = command("sweep", "Run a grid of configurations and seeds, and write one CSV.")
    _add(sweep, "file FILE", "the sweep file")
    _add_set(sweep, "rounds=5, in every cell")
    _add_data(sweep)
    _add_out(sweep, "the sweep's folder (default: sweeps/ and the file's name)")
    _add_pool(sweep)

    compare = command(
        "compare",
        "Run every scheme that a set-up allows on the same job, and write a CSV and a page.",
    )
    _add_config(compare, "20 devices and 4 antennas on link: model")
    _add_set(compare, "antennas=1, for every scheme")
    _add_data(compare)
    _add_out(compare, "where all goes (default: sweeps/compare or compare-quick)")
    _add(compare, "--quick", "fewer rounds, seeds and SNRs: about two minutes")
    _add(
        compare,
        "--schemes NAME",
        "only these: a scheme, module:name, error-free, or separate+RECEIVER",
        nargs="+",
    )
    _add(
        compare,
        "--case LABEL KEY=VALUE",
        "a labelled case and its keys, such as --case zero-forcing scheme=aircomp "
        "options.unbiased=true; may be repeated",
        nargs="+",
        action="append",
    )
    _add(compare, "--tune", "first find each scheme's best rate and options, on other seeds")
    _add(
        compare,
        "--vary KEY VALUE",
        "another key and its values, such as --vary antennas 1 2 4; may be repeated",
        nargs="+",
        action="append",
        default=[],
    )
    _add(compare, "--snr-db DB", "the SNRs to run", nargs="+", type=float)
    _add(compare, "--seeds N", "how many seeds", type=int)
    _add_pool(compare)

    paper = command(
        "reproduce",
        "Reproduce the paper: its plots, the numbers behind them, and each claim beside ours.",
    )
    _add_data(paper, "MNIST (default: download it)")
    _add_out(paper, "where all goes (default: sweeps/paper or sweeps/paper-quick)")
    _add(paper, "--quick", "fewer points, rounds and seeds: a few minutes at most")
    _add_pool(paper)


def _add_lab_commands(command: AddCommand) -> None:
    doctor = command("doctor", "Check the radios of a configuration. This transmits test signals.")
    _add(doctor, "config CONFIG", "a YAML file or a preset with link: pluto")
    _add_set(doctor, "radio.rx_gain_db=40")
    _add(
        doctor,
        "--radio URI",
        "check only this radio, for a host that cannot reach them all; may be repeated",
        action="append",
        default=[],
    )
    _add(
        doctor,
        "--twin FILE",
        "write a configuration that puts what was measured into the emulator, and the "
        "channels beside it",
        type=Path,
    )

    emulate = command("emulate", "Serve a bench of emulated Plutos on loopback ports.")
    _add(
        emulate,
        "config CONFIG",
        "a YAML file or a preset (default: %(default)s); radios that it lists at loopback "
        "addresses are served there, and the others on free ports",
        nargs="?",
        default="pluto-emulated",
    )
    _add_set(emulate, "impairments.snr_db=20")

    server = command(
        "server", "Receive and train, with devices that `airgrad device` starts on other hosts."
    )
    _add_training(server)

    device = command(
        "device", "Compute and send the gradients of some devices, for an `airgrad server`."
    )
    _add(device, "config CONFIG", "the server's YAML file or preset")
    _add(device, "--id N", "the device, from 0, or several such as 0-3,7", required=True)
    _add_set(device, "network.host=10.0.0.1")
    _add_data(device)

    keygen = command(
        "keygen", "Write the keys that `airgrad server` and `airgrad device` need between hosts."
    )
    _add(
        keygen,
        "folder DIR",
        "where to write them (default: %(default)s)",
        nargs="?",
        type=_path,
        default="~/.airgrad/keys",
    )


def _add_training(command: argparse.ArgumentParser) -> None:
    _add_config(command, "loopback; with --resume, the run's own")
    _add_set(command, "devices=8 or channel.noise_power=0.1")
    _add_data(command)
    _add(command, "--out DIR", "the run folder (default: runs/CONFIG-DATE-TIME)", type=_path)
    _add(command, "--resume", "go on with the run in --out, or else with the latest one in runs/")
    _add(command, "--record", "keep the received IQ samples, for `airgrad replay`")
    _add(command, "--live", "serve a page on 127.0.0.1 that follows the run")
    _add(command, "--live-port PORT", "--live, on this port", type=int)
    _add(command, "--live-host NAME", "--live, also through a proxy of this name, as on JupyterHub")


def _add(parser: argparse._ActionsContainer, usage: str, text: str, **options: Any) -> None:
    """Declare an argument by its name and placeholder, as in "--out DIR". A switch has none."""
    name, _, metavar = usage.partition(" ")
    first, _, rest = metavar.partition(" ")
    options |= {"metavar": (first, rest) if rest else first} if first else {"action": "store_true"}
    parser.add_argument(name, help=text, **options)


def _add_config(command: argparse.ArgumentParser, default: str) -> None:
    text = f"a YAML file or a preset's name (default: {default})"
    _add(command, "config CONFIG", text, nargs="?")


def _add_set(command: argparse.ArgumentParser, example: str) -> None:
    text = f"override a key, such as {example}; may be repeated"
    _add(command, "--set KEY=VALUE", text, action="append", default=[])


def _add_data(command: argparse.ArgumentParser, content: str = "the data set") -> None:
    _add(command, "--data DIR", f"the folder that holds {content}")


def _add_out(command: argparse.ArgumentParser, text: str) -> None:
    """A sweep's folder. An empty one, as from an unset shell variable, means the default."""
    _add(command, "--out DIR", text, type=lambda out: out and _path(out))


def _add_pool(command: argparse.ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    _add(where, "--workers N", "cells to run at once (default: one a core)", type=_count)
    _add(where, "--scheduler ADDRESS", "run the cells on this Dask cluster", type=_address)


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MAX_WORKERS):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {MAX_WORKERS}")
    return int(text)


def _address(text: str) -> str:
    if not text.strip():  # an unset shell variable must not start the sweep on this machine
        raise argparse.ArgumentTypeError("is empty; give one such as tcp://HOST:8786")
    return text.strip()


class _Version(argparse.Action):
    """Like argparse's own, but it looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"airgrad {version('airgrad')}")
        parser.exit()
