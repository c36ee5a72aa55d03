"""A run that is suspended for longer than its time-outs goes on when it is continued."""

import itertools
import subprocess
import sys
import time

import psutil
import pytest

from testbed.net import patience

RUN = """
import numpy as np
from testbed import Uplink

with Uplink(devices=2, antennas=2, receiver="lmmse", network={"nodes": 1}) as uplink:
    uplink.mean(np.ones((2, 100)))
    print(flush=True)
    input()
    print(uplink.mean(np.ones((2, 100))).figures.heard)
"""

# Every process of this run finds that, while it was stopped, an hour has passed.
SLEEPING_LAPTOP = """
import signal, time

clock, slept_s = time.monotonic, []
time.monotonic = lambda: clock() + sum(slept_s)
signal.signal(signal.SIGCONT, lambda *_: slept_s.append(3600))
"""


@pytest.mark.parametrize(("looks_s", "over"), [([0.5] * 4, True), ([0.5, 3600, 3600, 3600], False)])
def test_only_waking_time_counts(monkeypatch, looks_s, over):
    monkeypatch.setattr(time, "monotonic", itertools.accumulate([0, *looks_s]).__next__)
    waiting = patience.Patience(2)
    found = [waiting.over for _ in looks_s]
    monkeypatch.undo()
    assert found == [False, False, False, over]


@pytest.mark.medium
def test_a_run_goes_on_after_an_hours_sleep_in_the_middle_of_a_round(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SLEEPING_LAPTOP)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", RUN], **pipes) as run:
        try:
            run.stdout.readline()
            server = psutil.Process(run.pid)
            node, receiver, air = sorted(server.children(), key=lambda p: (p.create_time(), p.pid))
            air.suspend()  # so that the node waits for the air, and the server for the node
            print(file=run.stdin, flush=True)
            for act in (psutil.Process.suspend, psutil.Process.resume):
                time.sleep(0.4)
                for process in (server, node, receiver):
                    act(process)
            time.sleep(0.7)
            air.resume()
            assert run.stdout.read() == "[0, 1]\n"
        finally:
            run.kill()
