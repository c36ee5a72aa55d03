"""What a browser on the live page costs a run: rounds with one, against rounds without the page.

    python -m benchmarks.live [--pairs 5] [--rounds 300] [CONFIG]

Chromium runs on the same machine, so its own work counts too. The target is at most 1.05.
A shared machine's speed swings by more than that, so the page's processor time is given too.
"""

import argparse
import contextlib
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from playwright.sync_api import Page, sync_playwright

from testbed.runs import contents
from testbed.runs.reading import read_lines
from testbed.system import cores

TARGET = 1.05
_WARM_UP = 3  # rounds, which load the kernels
_OFFLINE = ["--disable-gpu", "--disable-background-networking"]


def page_cpu_s() -> dict[int, float]:
    """The processor time so far of the page's server and of each of Chromium's processes."""
    spent = {}
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if re.search(r"chrom|report\.live", " ".join(child.cmdline())):
                spent[child.pid] = sum(child.cpu_times()[:2])
    return spent


def measure(config: str, rounds: int, tab: Page | None) -> tuple[float, float]:
    """The mean round in seconds, and the share of all cores that the page took meanwhile.

    A median would hide the few rounds that meet a new picture.
    """
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "testbed.cli", "run", config, f"--set=rounds={rounds}"]
        command += ["--out", folder, *["--live"] * bool(tab)]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as run:
            if tab:
                tab.goto(re.search(r"http://\S+", run.stderr.readline())[0])
            log, marks = "", []
            for line in run.stderr:
                log += line
                if re.match(rf"Round ({rounds if marks else '[0-9]+'})/", line):
                    marks.append((time.monotonic(), page_cpu_s()))
        if run.returncode:
            sys.exit(log)
        if tab:
            assert tab.locator("img").count(), "the browser was shown no plot"
            tab.goto("about:blank")
        lines = list(read_lines(Path(folder, contents.ROUNDS)))
    (began_s, before), (ended_s, after) = marks
    cpu_s = sum(spent - before.get(pid, 0) for pid, spent in after.items())
    share = cpu_s / (ended_s - began_s) / cores()
    return statistics.fmean(line["seconds"] for line in lines[_WARM_UP:]), share


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("config", nargs="?", default="loopback")
    parser.add_argument("--pairs", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=300)
    args, ratios, shares = parser.parse_args(), [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_OFFLINE)
        tab = browser.new_page()
        for pair in range(args.pairs):
            order = (None, tab) if pair % 2 else (tab, None)  # so that a drift cancels
            found = {each: measure(args.config, args.rounds, each) for each in order}
            (alone_s, _), (watched_s, share) = found[None], found[tab]
            ratios.append(watched_s / alone_s)
            shares.append(share)
            print(f"{1e3 * alone_s:.1f} ms alone, {1e3 * watched_s:.1f} ms watched")
    ratio = statistics.median(ratios)
    print(f"Watched over alone: {ratio:.3f} ({min(ratios):.3f} to {max(ratios):.3f})")
    print(f"The page and the browser took {min(shares):.1%} to {max(shares):.1%} of all cores")
    return int(ratio > TARGET)


if __name__ == "__main__":
    sys.exit(main())
