"""`airgrad report`: one HTML page for runs or for a sweep, or one plot of it."""

import argparse
import os
from pathlib import Path
from typing import Any

from testbed.errors import InputError

HELP = "Write one self-contained HTML page for runs or a sweep, or one plot as PDF or SVG."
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
        "a name in .pdf, .svg or .png gives one plot, as wide as a journal's column",
    )
    plot = parser.add_argument_group("one plot of a sweep")
    plot.add_argument(
        "--x", metavar="KEY", help="a key that varies, or round, airtime_s, energy or seconds"
    )
    plot.add_argument(
        "--y", metavar="METRIC", help="a column of results.csv (default: accuracy, or else loss)"
    )
    plot.add_argument("--by", metavar="KEY[,KEY]", help="a curve for each value of these keys")
    plot.add_argument(
        "--where",
        action="append",
        metavar="KEY=VALUE",
        help="only the cells with this value, or with one of [A, B]; may be repeated",
    )
    plot.add_argument(
        "--against", metavar="CURVE", help="draw the differences from this curve, paired by seed"
    )


def main(args: argparse.Namespace) -> int:
    from testbed.report import markup, style
    from testbed.report.page import runs_page
    from testbed.report.runs import table_of_runs
    from testbed.runs.reading import read_run
    from testbed.study.page import plot_page, sweep_page
    from testbed.study.panels import column_plot, panels
    from testbed.study.reading import read_sweep
    from testbed.study.store import is_sweep

    given = {os.path.realpath(os.path.expanduser(folder)): folder for folder in args.runs}
    folders = [Path(os.path.expanduser(folder)) for folder in given.values()]
    # Not in the folder itself, which may be read-only or somebody else's.
    name = os.path.basename(os.path.abspath(folders[0])) if len(folders) == 1 else "comparison"
    out = Path(os.path.expanduser(args.out or "."))
    out = out / f"{name}.html" if os.path.isdir(out) else out
    chosen = any(getattr(args, key) is not None for key in _CHOICES)
    if len(folders) > 1 and (sweep := next(filter(is_sweep, folders), None)):
        raise InputError(f"{sweep} is a sweep, which has a page to itself; give it alone")
    if chosen and out.suffix.lower() not in (*_PICTURES, ".html", ".htm"):
        raise InputError(f"{out}: a plot is saved as .pdf, .svg, .png or .html; choose one")
    runs = [] if is_sweep(folders[0]) else [read_run(folder) for folder in folders]
    if chosen or out.suffix.lower() in _PICTURES:
        table = table_of_runs(runs) if runs else read_sweep(folders[0])
        found = panels(table, args.x, args.y, args.by, _conditions(args.where or []), args.against)
        if out.suffix.lower() in _PICTURES:
            style.save(column_plot(found), out)
        else:
            markup.write_page(out, plot_page(table, found))
    else:
        markup.write_page(out, runs_page(runs) if runs else sweep_page(read_sweep(folders[0])))
    print(out)
    return 0


def _conditions(texts: list[str]) -> dict[str, Any]:
    from testbed.config.document import parse_value

    conditions = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--where {text}: write KEY=VALUE, such as --where antennas=8")
        conditions[key.strip()] = parse_value(value, f"--where {text[:80]}")
    return conditions
