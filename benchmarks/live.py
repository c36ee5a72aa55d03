"""What a browser on the live page costs a run: rounds with one, against rounds without the page.

    python -m benchmarks.live [--pairs 5] [--rounds 100] [CONFIG]

Chromium runs on the same machine, so its own work counts too. The target is at most 1.05.
"""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from testbed.runs import contents
from testbed.runs.reading import read_lines

TARGET = 1.05
_WARM_UP = 3  # rounds, which load the kernels
_OFFLINE = ["--disable-gpu", "--disable-background-networking"]


def mean_round_s(config: str, rounds: int, tab: Page | None) -> float:
    """The mean, and not the median, which would hide the few rounds that meet a new picture."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "testbed.cli", "run", config, f"--set=rounds={rounds}"]
        command += ["--out", folder, *["--live"] * bool(tab)]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as run:
            if tab:
                tab.goto(re.search(r"http://\S+", run.stderr.readline())[0])
            _, log = run.communicate()
        if run.returncode:
            sys.exit(log)
        if tab:
            assert tab.locator("img").count(), "the browser was shown no plot"
            tab.goto("about:blank")
        lines = list(read_lines(Path(folder, contents.ROUNDS)))
    return statistics.fmean(line["seconds"] for line in lines[_WARM_UP:])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", nargs="?", default="loopback")
    parser.add_argument("--pairs", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=100)
    args, ratios = parser.parse_args(), []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_OFFLINE)
        tab = browser.new_page()
        for pair in range(args.pairs):
            order = (None, tab) if pair % 2 else (tab, None)  # so that a drift cancels
            seconds = {each: mean_round_s(args.config, args.rounds, each) for each in order}
            ratios.append(seconds[tab] / seconds[None])
            print(f"{1e3 * seconds[None]:.1f} ms alone, {1e3 * seconds[tab]:.1f} ms watched")
    ratio = statistics.median(ratios)
    print(f"Watched over alone: {ratio:.3f} ({min(ratios):.3f} to {max(ratios):.3f})")
    return int(ratio > TARGET)


if __name__ == "__main__":
    sys.exit(main())
