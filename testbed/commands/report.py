"""`airgrad report`: one HTML page for a run, or for a comparison."""

import argparse
import os
from pathlib import Path

from testbed.errors import InputError

HELP = "Write one self-contained HTML page for a run, or a comparison of several."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a folder that `airgrad run` wrote")
    parser.add_argument(
        "--out", metavar="FILE", help="the page (default: RUN.html or comparison.html, here)"
    )


def main(args: argparse.Namespace) -> int:
    from testbed.report.page import START, page
    from testbed.report.series import MAX_RUNS
    from testbed.runs.files import write_text
    from testbed.runs.reading import read_run

    folders = {os.path.realpath(os.path.expanduser(run)): run for run in args.runs}
    if len(folders) > MAX_RUNS:
        raise InputError(
            f"{len(folders)} runs were given, and a page can tell {MAX_RUNS} apart; "
            "give fewer, or compare them with `airgrad sweep`"
        )
    runs = [read_run(folder) for folder in folders.values()]
    # Not in the run's folder, which may be read-only or somebody else's.
    name = os.path.basename(os.path.abspath(runs[0].path)) if len(runs) == 1 else "comparison"
    out = Path(os.path.expanduser(args.out or "."))
    out = out / f"{name}.html" if os.path.isdir(out) else out
    try:
        if os.path.lexists(out) and not _is_report(out, START):
            raise InputError(f"{out} exists and is not a report; choose another --out")
        text = page(runs)
        out.parent.mkdir(parents=True, exist_ok=True)
        write_text(out, text)
    except OSError as error:
        raise InputError(f"cannot write {out} ({error.strerror}); choose another --out") from error
    print(out)
    return 0


def _is_report(path: Path, start: str) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(len(start)) in (start.encode(), b"")
