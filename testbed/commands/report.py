"""`airgrad report`: one HTML page for runs or for a sweep, or one plot of it."""

import argparse
import os
from typing import Any

from testbed.config.document import parse_value
from testbed.errors import InputError
from testbed.report import markup, style
from testbed.report.page import runs_page
from testbed.report.runs import table_of_runs
from testbed.runs.reading import read_run
from testbed.study.page import plot_page, sweep_page
from testbed.study.panels import column_plot, panels
from testbed.study.store import is_sweep, read_sweep

_CHOICES = ("x", "y", "by", "where", "against")
_PICTURES = (".pdf", ".svg", ".png")


def main(args: argparse.Namespace) -> None:
    folders = list({os.path.realpath(folder): folder for folder in args.runs}.values())
    # Not in the folder itself, which may be read-only or somebody else's.
    name = os.path.basename(os.path.abspath(folders[0])) if len(folders) == 1 else "comparison"
    out = args.out / f"{name}.html" if os.path.isdir(args.out) else args.out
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


def _conditions(texts: list[str]) -> dict[str, Any]:
    conditions = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--where {text}: write KEY=VALUE, such as --where antennas=8")
        conditions[key.strip()] = parse_value(value, f"--where {text[:80]}")
    return conditions
