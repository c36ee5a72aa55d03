"""`airgrad report`: one HTML page for runs or for a sweep, or one figure of it."""

import argparse
import os
from pathlib import Path
from typing import Any

from testbed.errors import InputError

HELP = "Write one self-contained HTML page for runs or a sweep, or one figure as PDF or SVG."
_CHOICES = ("x", "y", "by", "where", "against")
_PICTURES = (".pdf", ".svg", ".png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", metavar="FOLDER", help="runs' folders, or the folder of one sweep"
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="the page (default: FOLDER.html or comparison.html, here); "
        "a name in .pdf, .svg or .png gives one figure, as wide as a journal's column",
    )
    figure = parser.add_argument_group("one figure of a sweep")
    figure.add_argument(
        "--x", metavar="KEY", help="a key that varies, or round, airtime_s, energy or seconds"
    )
    figure.add_argument(
        "--y", metavar="FIGURE", help="a column of results.csv (default: accuracy, or else loss)"
    )
    figure.add_argument("--by", metavar="KEY[,KEY]", help="a curve for each value of these keys")
    figure.add_argument(
        "--where",
        action="append",
        metavar="KEY=VALUE",
        help="only the cells with this value, or with one of [A, B]; may be repeated",
    )
    figure.add_argument(
        "--against", metavar="CURVE", help="draw the differences from this curve, paired by seed"
    )


def main(args: argparse.Namespace) -> int:
    from testbed.report.markup import write_page
    from testbed.study.store import is_sweep

    given = {os.path.realpath(os.path.expanduser(folder)): folder for folder in args.runs}
    folders = [Path(os.path.expanduser(folder)) for folder in given.values()]
    # Not in the folder itself, which may be read-only or somebody else's.
    name = os.path.basename(os.path.abspath(folders[0])) if len(folders) == 1 else "comparison"
    out = Path(os.path.expanduser(args.out or "."))
    out = out / f"{name}.html" if os.path.isdir(out) else out
    chosen = {key: value for key in _CHOICES if (value := getattr(args, key)) is not None}
    if len(folders) > 1 and (sweep := next(filter(is_sweep, folders), None)):
        raise InputError(f"{sweep} is a sweep, which has a page to itself; give it alone")
    if chosen or out.suffix.lower() in _PICTURES:
        _write_figure(folders, chosen, out)
    else:
        write_page(out, _page(folders))
    print(out)
    return 0


def _page(folders: list[Path]) -> str:
    from testbed.report.page import page
    from testbed.report.series import MAX_RUNS
    from testbed.runs.reading import read_run
    from testbed.study.page import sweep_page
    from testbed.study.reading import read_sweep
    from testbed.study.store import is_sweep

    if is_sweep(folders[0]):
        return sweep_page(read_sweep(folders[0]))
    if len(folders) > MAX_RUNS:
        raise InputError(
            f"{len(folders)} runs were given, and a page can tell {MAX_RUNS} apart; "
            "give fewer, or compare them with `airgrad sweep`"
        )
    return page([read_run(folder) for folder in folders])


def _write_figure(folders: list[Path], chosen: dict[str, Any], out: Path) -> None:
    from testbed.report import markup, style
    from testbed.runs.reading import read_run
    from testbed.study.curves import panels
    from testbed.study.figures import column_figure
    from testbed.study.page import figure_page
    from testbed.study.reading import as_sweep, read_sweep
    from testbed.study.store import is_sweep

    if out.suffix.lower() not in (*_PICTURES, ".html", ".htm"):
        raise InputError(f"{out}: a figure is saved as .pdf, .svg, .png or .html; choose one")
    if is_sweep(folders[0]):
        sweep = read_sweep(folders[0])
    else:
        sweep = as_sweep([read_run(folder) for folder in folders])
    chosen["where"] = _conditions(chosen.get("where", []))
    found = panels(sweep, **chosen)
    if out.suffix.lower() in _PICTURES:
        style.save(column_figure(found), out)
    else:
        markup.write_page(out, figure_page(sweep, found))


def _conditions(texts: list[str]) -> dict[str, Any]:
    from testbed.config.document import parse_value

    conditions = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--where {text}: write KEY=VALUE, such as --where antennas=8")
        conditions[key.strip()] = parse_value(value, f"--where {text[:80]}")
    return conditions
